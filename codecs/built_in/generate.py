#!/usr/bin/env python3
"""Turns the sample texts into the C++ source of the built-in dictionaries.

Usage: generate.py OUTPUT.cpp TYPE.txt...

Each sample is named for its data type. In a sample, \\xNN stands for that byte, and a backslash at
the end of a line joins it to the next. Matches near a dictionary's end are the cheapest, so the
commonest phrases come last. Stores keep their own copies: samples may change freely.
"""

import pathlib
import re
import sys

TEMPLATE = """// Generated from the sample texts in codecs/built_in.
#include "codecs/dictionary.h"

namespace dictfs::codecs {{

std::vector<DictionaryPtr> make_built_in_dictionaries() {{
  using namespace std::string_view_literals;
  const auto make = [](DataType type, std::string_view content) {{
    return Dictionary::make(DictionaryKind::fixed, type, copy_of(as_bytes(content)));
  }};
  return {{
{entries}  }};
}}

}}  // namespace dictfs::codecs
"""


def content_of(sample):
    joined = sample.read_bytes().replace(b"\\\n", b"")
    return re.sub(rb"\\x([0-9a-f]{2})", lambda match: bytes([int(match[1], 16)]), joined)


def entry_for(sample):
    literal = "".join(f"\\x{byte:02x}" for byte in content_of(sample))
    return f'      make(DataType::{sample.stem}, "{literal}"sv),\n'


def main():
    output, *samples = map(pathlib.Path, sys.argv[1:])
    output.write_text(TEMPLATE.format(entries="".join(map(entry_for, samples))))


if __name__ == "__main__":
    main()
