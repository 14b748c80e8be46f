"""From the finished cells to every figure and table that the docs show."""

import json
from typing import NamedTuple

import eqgames as eqg
from benchmarks.reproduce import cells, claims, figures, tables
from benchmarks.reproduce.settings import SIZES, TITLES, Experiment


class Finished(NamedTuple):
    """A game whose cells have all been run."""

    experiment: Experiment
    cells: dict
    """By optimiser and method."""
    rematch: "Finished | None" = None

    @property
    def comparisons(self):
        """By optimiser."""
        exact = next(iter(self.cells.values())).about["exact"]
        return {
            optimizer: eqg.Comparison(
                {m: self.cells[optimizer, m].performance for m in self.experiment.methods},
                self.experiment.metric,
                exact,
            )
            for optimizer in self.experiment.optimizers
        }


def write_report(size, runs, results, pictures, each=map):
    """Report the games that are finished. Others keep their last record of this size."""
    finished = {}
    for experiment in sorted(SIZES[size], key=lambda e: list(TITLES).index(e.game)):
        parts = [
            Finished(run, {cell: cells.load(runs, run, *cell) for cell in run.cells})
            for run in experiment.runs
        ]
        if all(None not in part.cells.values() for part in parts):
            finished[experiment.game] = Finished(experiment, parts[0].cells, *parts[1:])
    if not finished:
        raise SystemExit(f"No game in {runs} is finished, so there is nothing to report.")

    (results / "reproduce").mkdir(parents=True, exist_ok=True)
    pictures.mkdir(parents=True, exist_ok=True)
    captions = each(figures.draw, finished.values(), [pictures] * len(finished))
    paths = {game: results / "reproduce" / f"{game}.json" for game in TITLES}
    for (game, run), drawn in zip(finished.items(), captions, strict=True):
        paths[game].write_text(json.dumps(tables.record(size, run, drawn), indent=1) + "\n")
    records = {game: json.loads(path.read_text()) for game, path in paths.items() if path.exists()}
    records = {game: record for game, record in records.items() if record["size"] == size}
    pages = {
        "claims.md": tables.claims_page(records),
        "tests.md": tables.tests_page(records),
        "rules.md": claims.RULES,
        "games.md": tables.games_page(records),
        "setup.md": tables.setup_page(size, records),
        "summary.csv": tables.summary_csv(records),
    }
    for name, text in pages.items():
        (results / f"reproduce_{name}").write_text(text, encoding="utf-8")
    print(pages["claims.md"])
    print(f"Tables are in {results}, and figures in {pictures}.")
