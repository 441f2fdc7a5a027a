"""The tables of products and parameters of docs/reference.md. Run it to rewrite them there."""

import re
from pathlib import Path

from kinect2_kde_unwrap.bridge_options import BridgeOptions, ColorOptions
from kinect2_kde_unwrap.parameter_files import UnwrapOptions
from kinect2_kde_unwrap.products.table import COLOR_PRODUCTS, PRODUCTS
from kinect2_kde_unwrap.settings import GROUPS, PRESETS, Settings
from kinect2_kde_unwrap.simulation import Conditions

PAGE = Path(__file__).resolve().parents[2] / "docs/reference.md"


def _value(value):
    if isinstance(value, tuple):
        return ", ".join(map(_value, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower()


def _table(*rows):
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _options(kind, names=None):
    specs = {name: kind.specs()[name] for name in names or kind.specs()}
    return _table(
        ["Name", "Default", "Allowed", "Meaning"],
        *([f"`{name}`", _value(s.default), s.allowed, s.help] for name, s in specs.items()),
    )


def _products(products):
    def code(text):
        return text and f"`{text if isinstance(text, str) else ' '.join(text)}`"

    return _table(
        ["Topic", "Encoding or fields", "Content", "CameraInfo", "Also as", "In Python"],
        *(
            [
                code(p.topic),
                code(p.form),
                p.help,
                code(p.info),
                code(p.transports) or "",
                code(p.name),
            ]
            for p in products.values()
        ),
    )


def updated(text):
    tables = {
        kind.__name__: _options(kind)
        for kind in (UnwrapOptions, BridgeOptions, ColorOptions, Conditions)
    }
    tables |= {title: _options(Settings, names) for title, names in GROUPS.items()}
    tables |= {"products": _products(PRODUCTS), "color products": _products(COLOR_PRODUCTS)}
    tables["presets"] = _table(
        ["Setting", *(f"`{name}`" for name in PRESETS)],
        *([f"`{name}`", *(_value(p[name]) for p in PRESETS.values())] for name in PRESETS["paper"]),
    )
    for name, table in tables.items():
        before, marker, after = text.partition(f"<!-- table: {name} -->\n")
        assert marker, name
        text = before + marker + table + re.sub(r"\A(\|.*\n)*", "", after)
    return text


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
