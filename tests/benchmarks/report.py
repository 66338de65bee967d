"""The table and the chart."""

import math
from html import escape


def figure(value, unit):
    if unit == "s":
        for scale, name in ((1e-6, "ns"), (1e-3, "µs"), (1, "ms")):
            if value < scale:
                return f"{figure(value / scale * 1000, '')} {name}"
    digits = f"{value:,.0f}" if value >= 100 else f"{value:.{2 if value < 10 else 3}g}"
    return f"{digits} {unit}".strip()


def score(row, medians):
    """What the target is about: a ratio, or our own figure."""
    return medians[row.kinds[0]] / (medians[row.peer] if row.peer else 1)


def is_met(row, medians):
    value = score(row, medians)
    return value >= row.target if row.higher_is_better else value <= row.target


HEAD = "| Measure | namedmutex | Peer | Ratio | Others |\n|---|---|---|---|---|"


def line(row, medians):
    def named(kind):
        return f"{kind}: {figure(medians[kind], row.unit)}"

    cells = [
        row.title,
        figure(medians[row.kinds[0]], row.unit),
        named(row.peer) if row.peer else "",
        f"{score(row, medians):.2f}" if row.peer else "",
        "; ".join(named(kind) for kind in row.kinds[1:] if kind != row.peer),
    ]
    return f"| {' | '.join(cells)} |"


def misses(results):
    """A line for each row that misses its target. They are for us, and not for the manual."""
    for row, medians in results:
        if row.target is not None and not is_met(row, medians):
            yield f"Missed: {row.title} is {score(row, medians):.2f}; the target is {row.target}."


_TICKS = [0.01, 0.03, 0.1, 0.3, 1, 3, 10]
_LEFT, _WIDTH, _TOP, _STEP = 470, 370, 40, 24


def _x(ratio):
    low, high = math.log(_TICKS[0]), math.log(_TICKS[-1])
    return _LEFT + _WIDTH * (min(max(math.log(ratio), low), high) - low) / (high - low)


def _text(x, y, text, anchor="middle", colour="black"):
    return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def chart(results):
    """An SVG with a bar from 1.0 to each ratio of two times, on a logarithmic axis."""
    ratios = [
        (row, score(row, medians))
        for row, medians in results
        if row.peer and row.unit == "s" and not row.peer[0].isdigit()
    ]
    bottom = _TOP + _STEP * len(ratios)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 890 {bottom + 50}" '
        'font-family="sans-serif" font-size="12">',
        f'<rect width="890" height="{bottom + 50}" fill="white"/>',
        _text(10, 24, "Measure", "start"),
        _text(260, 24, "Peer", "start", "#555"),
        _text(_x(1) - 8, 24, "namedmutex is faster", "end"),
        _text(_x(1) + 8, 24, "slower", "start"),
        _text(_LEFT + _WIDTH / 2, bottom + 40, "Our time divided by the peer's (logarithmic)"),
    ]
    for tick in _TICKS:
        x, colour = f"{_x(tick):.0f}", "black" if tick == 1 else "#ddd"
        parts += [
            f'<line x1="{x}" x2="{x}" y1="{_TOP - 6}" y2="{bottom + 4}" stroke="{colour}"/>',
            _text(_x(tick), bottom + 18, "1.0" if tick == 1 else f"{tick:g}"),
        ]
    for index, (row, ratio) in enumerate(ratios):
        top, (start, end) = _TOP + index * _STEP, sorted([_x(1), _x(ratio)])
        colour = "#3f7fbf" if ratio <= 1 else "#d9822b"
        parts += [
            _text(10, top + 13, row.title.replace("`", ""), "start"),
            _text(260, top + 13, row.peer, "start", "#555"),
            f'<rect x="{start:.0f}" y="{top}" width="{end - start:.0f}" height="17" '
            f'fill="{colour}"/>',
            _text(end + 6, top + 13, f"{ratio:.2f}", "start"),
        ]
    return "\n".join([*parts, "</svg>\n"])
