"""The program's commands, as its help lists them."""

import re

from support.program import dictfs


def all_commands(group=()):
    """Maps each command, such as ("dict", "list"), to its help."""
    text = dictfs(*group, "--help").stdout
    found = {group: text}
    if listing := re.search(r"^Commands:\n(.*?)\n\n", text, re.MULTILINE | re.DOTALL):
        for line in listing[1].splitlines():
            found |= all_commands((*group, line.split()[0]))
    return found
