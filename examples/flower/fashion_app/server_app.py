"""The server: it runs a strategy or a scenario, or records Flower's own FedAvg."""

from pathlib import Path

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

import fedqueue as fq
from fedqueue.flower import RecordingGrid, serve

from . import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    settings = context.run_config
    steps, step_size, seed = settings["local-steps"], settings["learning-rate"], settings["seed"]
    arrays = ArrayRecord({name: Array(values) for name, values in task.initial_arrays(seed).items()})
    images, labels = task.load("test")
    inputs = task.inputs(images)

    def evaluate(version: int, arrays: ArrayRecord) -> MetricRecord:
        return MetricRecord(
            task.score({name: array.numpy() for name, array in arrays.items()}, inputs, labels)
        )

    options = {"evaluate": evaluate, "folder": settings["folder"] or None, "seed": seed}
    if settings["record-rounds"]:
        folder = Path(settings["folder"])
        folder.mkdir(parents=True, exist_ok=True)
        FedAvg(fraction_evaluate=0.0).start(
            RecordingGrid(grid, folder / "events.csv"),
            arrays,
            num_rounds=settings["record-rounds"],
            train_config=ConfigRecord({"lr": step_size, "local-steps": steps}),
            evaluate_fn=evaluate,
        )
    elif settings["scenario"]:
        # A relative name is that of a file beside this one, which travels with the app.
        serve(
            grid,
            arrays,
            Path(__file__).parent / settings["scenario"],
            label=settings["label"] or None,
            **options,
        )
    else:
        serve(grid, arrays, fq.FedBuff(steps, buffer=2), step_size, updates=settings["updates"], **options)
