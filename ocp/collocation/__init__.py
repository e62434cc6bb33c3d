"""The one transcription: a system and a mesh become a nonlinear program. It has no strategy."""
