from .photon_distributions import Law as Law  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .photon_distributions import check_efficiency as check_efficiency  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .photon_distributions import click_probability as click_chance  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .photon_distributions import click_weights as click_weights  # noqa  # FORWARD  # fmt: skip  # isort: skip
from .photon_distributions import survival as survival  # noqa  # FORWARD  # fmt: skip  # isort: skip
