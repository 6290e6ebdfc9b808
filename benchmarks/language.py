"""The share of captions that each language filter keeps, on Multi30k and on the demo's names."""

import argparse
from pathlib import Path

from pipeline.filtering.language import foreign_language
from pipeline.sources.generated.demo import Demo

METHODS = ("cld3+wordfreq", "cld3")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds val.en, val.de, val.fr and val.cs")
    sets = {"demo names": sorted({item.captions[0] for item in Demo(32)})}
    for path in sorted(parser.parse_args().folder.glob("val.??")):
        lines = path.read_text(encoding="utf-8").splitlines()
        sets[path.name] = lines
        sets[f"{path.name}, first 3 words"] = [" ".join(line.split()[:3]) for line in lines]
    print(f"| captions | number | {' | '.join(METHODS)} |\n| --- | --- | --- | --- |")
    for name, captions in sets.items():
        kept = [sum(not foreign_language(c, method) for c in captions) for method in METHODS]
        shares = " | ".join(f"{count / len(captions):.1%}" for count in kept)
        print(f"| {name} | {len(captions):,} | {shares} |")


if __name__ == "__main__":
    main()
