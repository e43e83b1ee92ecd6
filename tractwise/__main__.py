"""`python -m tractwise` is the command `tractwise`."""

from tractwise.cli.main import main

raise SystemExit(main())
