"""`python -m eqgames`."""

from eqgames.cli import main

raise SystemExit(main())
