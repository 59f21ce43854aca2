"""Write the table of parameters in docs/node.md from the config."""

from pathlib import Path

from opcm_ros.core.config import PRESETS, SETTINGS

PAGE = Path(__file__).resolve().parents[1] / "docs/node.md"
MARK = "<!-- From here to the end: python scripts/parameter_table.py -->\n"


def code(value):
    if isinstance(value, bool):
        value = str(value).lower()
    elif isinstance(value, float):
        value = f"{value:.10g}"
    return f"`{value}`" if value != "" else ""


def tables():
    lines = ["", "| Name | Default | Values | Live | Meaning |", "|---|---|---|---|---|"]
    for setting in SETTINGS.values():
        values = ", ".join(map(code, setting.choices)) or " to ".join(
            map(code, setting.limits or ())
        )
        live = "yes" if setting.live else ""
        cells = [code(setting.name), code(setting.default), values, live, setting.help]
        lines.append(f"| {' | '.join(cells)} |")
    lines += ["", "| Preset | Differs from the defaults in |", "|---|---|"]
    for name, overrides in PRESETS.items():
        changes = ", ".join(f"{key} {code(value)}" for key, value in overrides.items())
        lines.append(f"| {code(name)} | {changes or 'nothing'} |")
    return "\n".join(lines) + "\n"


def current_page():
    return PAGE.read_text("utf-8").split(MARK)[0] + MARK + tables()


if __name__ == "__main__":
    PAGE.write_text(current_page(), "utf-8")
