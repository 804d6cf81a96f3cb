"""The table of methods, by the names that ``method=`` takes."""

from xsbss._checks import one_of
from xsbss._messages import Argument, Message, joined
from xsbss._methods import adaptive, nonstationary, sobi
from xsbss._methods.method import Method
from xsbss._methods.multiscale.method import Multiscale
from xsbss._methods.options import MethodOptions

METHODS: dict[str, type[Method]] = {
    "sobi": sobi.Sobi,
    "amuse": sobi.Amuse,
    "adaptive": adaptive.Adaptive,
    "multiscale": Multiscale,
    "nonstationary": nonstationary.Nonstationary,
}


def method_for(options: MethodOptions) -> Method:
    """Return the method that the options name; raise if it does not accept one of them."""
    one_of("method", options.method, METHODS)
    for option in options.given:
        takers = [name for name, kind in METHODS.items() if option in kind.goes_with]
        if options.method not in takers:
            raise ValueError(
                Message(
                    "{option} cannot be combined with {method=method}. Drop one: "
                    "{option} serves only {listed}.",
                    option=option,
                    listed=joined(" or ", [Argument("method", x) for x in takers]),
                    method=options.method,
                )
            )
    return METHODS[options.method](options)
