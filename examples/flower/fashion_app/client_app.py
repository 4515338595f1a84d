"""The client: it takes the steps that the server asks for, on its share of the data."""

import time

from flwr.app import Context, Message

from fedqueue.flower import client_app, train_arrays

from . import task

app = client_app()


@app.train()
def train(message: Message, context: Context) -> Message:
    node, config = context.node_config, message.content["config"]
    images, labels = task.load("train")
    rows = task.split(labels, node["num-partitions"])[node["partition-id"]]
    # Flower's own strategies number rounds, not jobs.
    job = config.get("job", config["server-round"])
    batches = iter(task.batches(rows, config["local-steps"], context.run_config["seed"], job))

    def gradient(arrays: task.Arrays) -> tuple[float, task.Arrays]:
        time.sleep(node.get("step-time", 0))  # stands for a slower device
        batch = next(batches)
        return task.loss_and_gradient(arrays, task.inputs(images[batch]), labels[batch])

    return train_arrays(message, gradient, examples=len(rows))
