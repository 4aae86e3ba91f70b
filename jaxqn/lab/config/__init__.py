"""Which experiment does a config file describe?"""

from jaxqn.lab.config.experiment import Experiment, read_config
from jaxqn.lab.config.methods import MethodEntry
from jaxqn.lab.config.toml_table import ConfigError

__all__ = ["ConfigError", "Experiment", "MethodEntry", "read_config"]
