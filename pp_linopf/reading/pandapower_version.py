"""The installed pandapower, whose power flow is the reference. Older releases compute a few things otherwise."""

import re

import pandapower


def pandapower_is_before(*release: int) -> bool:
    return tuple(map(int, re.findall(r"\d+", pandapower.__version__)[:3])) < release
