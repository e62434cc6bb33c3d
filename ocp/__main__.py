from ocp.cli import command

command()
