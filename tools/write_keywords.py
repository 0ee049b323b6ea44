"""Write cpi_spark/keywords.py from the fields of `Config`. Run it after changing an option:

python -m tools.write_keywords
"""

import subprocess
import sys
import textwrap
from dataclasses import Field, fields
from datetime import date, datetime, timedelta
from pathlib import Path
from types import NoneType
from typing import Any, get_args

from cpi_spark.calls import CALLS, describe, is_list, options_of, types_of
from cpi_spark.config import Config
from cpi_spark.options import OneOf

TARGET = Path(__file__).parent.parent / "cpi_spark" / "keywords.py"
HEAD = '''"""The keyword options of each public function, for editors and type checkers.

Generated from config.py by `python -m tools.write_keywords`. Do not edit.
"""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any, Literal, TypedDict
'''
_PLAIN = (str, bool, int, float, date, datetime, timedelta, NoneType)


def accepted_type(option: Field[Any]) -> str:
    """What a user may give: the field's own type, and what its parser turns into that type."""
    parse, types = option.metadata["parse"], types_of(option)
    if isinstance(parse, OneOf):
        names = [f"Literal{list(parse.choices)}"]
    elif is_list(option):
        item = get_args(types[0])[0].__name__
        names = [item, f"Sequence[{item}]"]
    elif all(one in _PLAIN for one in types):
        names = [one.__name__ for one in types if one is not NoneType]
        if {date, datetime, timedelta} & set(types):  # "2024-03-01", "14d"
            names.insert(0, "str")
    else:
        return "Any"
    return " | ".join(dict.fromkeys(names + ["None"] * (option.default is None)))


def source() -> str:
    """A TypedDict for each set of options that the same calls share, and one for each call."""
    shared: dict[tuple[str, ...], list[Field[Any]]] = {}
    for option in fields(Config):
        users = tuple(call for call in CALLS if option in options_of(call))
        shared.setdefault(users, []).append(option)
    names = {
        users: "_For" + ("All" if len(users) == len(CALLS) else "".join(map(str.title, users)))
        for users in shared
    }
    lines = [HEAD]
    for users, options in shared.items():
        lines.append(f"class {names[users]}(TypedDict, total=False):")
        for option in options:
            lines.append(f"    {option.name}: {accepted_type(option)}")
            lines.append(textwrap.indent(textwrap.fill(f'"""{describe(option)}"""', 96), "    "))
    for call in (*CALLS, "all"):
        bases = ", ".join(names[users] for users in shared if call in (*users, "all"))
        lines.append(f"class {call.title()}Options({bases}): ...")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    TARGET.write_text(source())
    for step in (["check", "--select", "F401", "--fix"], ["format"]):
        subprocess.run([sys.executable, "-m", "ruff", *step, "--quiet", TARGET], check=True)
