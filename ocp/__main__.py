from ocp.cli import main

raise SystemExit(main())
