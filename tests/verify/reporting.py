"""`make verify` prints every figure that it checks; the docs quote these lines."""

from tests.setups import figure


def report(results, metric, receiver=None, **where):
    """Like `figure`, and print the value with the half-width of its 95% interval."""
    value, error = figure(results, metric, receiver, **where)
    place = "".join(f" {key}={at}" for key, at in where.items())
    print(f"{receiver or results.receivers[0]} {metric}{place}: {value:.3g} +- {1.96 * error:.2g}")
    return value, error
