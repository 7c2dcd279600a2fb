"""`python -m tools.claim_tables [PAPER REPORT]`: write the manual's tables from `claims.json`.

With a paper and the folder of its report, that report's claims are first copied to docs/claims.
A page marks a table's place with `<!-- claims PAPER [ID ...] -->` and `<!-- end -->`, and a count
of the outcomes with `<!-- outcomes PAPER [ID ...] -->` and the same end.
"""

import json
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from lightning_app.studies.claims import Outcome

ROOT = Path(__file__).parent.parent
_PLACE = re.compile(r"(<!-- (claims|outcomes) ([\w-]+)([\w ]*?) -->).*?(<!-- end -->)", re.DOTALL)


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    paths = ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))
    return {path: _PLACE.sub(_filled, path.read_text(encoding="utf-8")) for path in paths}


def _filled(place: re.Match[str]) -> str:
    start, kind, paper, ids, end = place.groups()
    claims = json.loads((ROOT / f"docs/claims/{paper}.json").read_text(encoding="utf-8"))
    claims = [claim for claim in claims if claim["id"] in ids.split() or not ids]
    if kind == "claims":
        return f"{start}\n\n{_table(claims)}\n\n{end}"
    counts = Counter(claim["outcome"] for claim in claims)
    return start + ", ".join(f"{counts[name]} {name}" for name in Outcome if counts[name]) + end


def _table(claims: list[dict[str, Any]]) -> str:
    rows = [["id", "claim and criterion", "what we measured", "control", "verdict"], ["---"] * 5]
    for claim in claims:
        control, said = claim["control"], ""
        if control:
            result = "meets the criterion too" if control["passed"] else "fails"
            said = (
                f"{control['name'][0].upper()}{control['name'][1:]} {result}: {control['summary']}"
            )
        cells = claim["claim"], claim["criterion"], claim["summary"] or claim["finding"], said
        name, criterion, summary, said = (re.sub(r"([|*])", r"\\\1", cell) for cell in cells)
        rows.append(
            [claim["id"], f"**{name}**: {criterion}", summary, said, claim["outcome"] or "not run"]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(arguments: list[str]) -> None:
    if arguments:
        paper, report = arguments
        claims = json.loads(Path(report, "claims.json").read_text(encoding="utf-8"))
        shown = [{k: v for k, v in claim.items() if k != "measured"} for claim in claims]
        text = json.dumps(shown, indent=1, ensure_ascii=False) + "\n"
        (ROOT / f"docs/claims/{paper}.json").write_text(text, encoding="utf-8")
    for path, text in pages().items():
        if text != path.read_text(encoding="utf-8"):
            path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
