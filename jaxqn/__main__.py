import sys

from jaxqn.lab.cli import main

sys.exit(main())
