# %% [markdown]
# # Can eight clients reveal a link that only hundreds will fill?
#
# With eight clients the server's link is mostly idle. With two hundred, everybody waits for it. FedDES
# {cite:labelpar}`feddes` does not study this case. We test it on real TCP, with a timed wait for training, and tell the
# prediction neither the link's rate nor the model's size.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
link = "60m-150k"  # Mbit/s and kB; the first table lists the others
strategy = "FedAvg"  # or FedAsync
repeat = 3
clients = 0  # 0 takes those of the recorded large run
seed = 0

# %% tags=["hide-input"]
import pandas as pd

import fedqueue as fq
from fedqueue._checks import choice, count
from fedqueue.federation import job_table
from fedqueue.plots.prediction import duration_by_clients, prediction_errors
from fedqueue.plots.style import BLACK, GREY, STRATEGY_COLORS, legend_below, subplots
from fedqueue.report import Chapter, read_parameters
from fedqueue.reproduction.feddes.real_runs import load_trace
from fedqueue.reproduction.feddes.trials import repeat_differences, scores, trials

read_parameters()
usual = ("60m-150k", "FedAvg", 3, 0, 0)
chapter = Chapter("feddes", profile, judged=(link, strategy, repeat, clients, seed) == usual)
results = trials("links").query("repeat >= 3")
cases = {case.removeprefix("link-").rsplit("-", 1)[0]: case for case in results["case"]}
results["case"] = results["case"].map({case: name for name, case in cases.items()})
choice("strategy", strategy, ["FedAvg", "FedAsync"])
large = load_trace(cases[choice("link", link, cases)], strategy, repeat)
small = load_trace(f"link-{link}-8", strategy, repeat)
clients = count("clients", clients, least=0, most=100_000) or large.settings["clients"]
updates = clients * large.settings["rounds"]
count("seed", seed, least=0)
remake = "nox -s links trials"

# %% [markdown]
# ## The real runs
#
# The server and its clients run in two network namespaces, joined by a link that `tc` limits in each direction. A job
# waits 0.6 to 1.8 s, with 10% jitter. Each link carried a run of 8 clients and 80 updates, and then a large one.

# %% tags=["hide-input"]
shown = {"megabits": "Mbit/s", "model_bytes": "model (bytes)", "queue_ms": "queue (ms)", "congestion": "TCP"}
settings = pd.DataFrame({name: load_trace(case, "FedAvg", 3).settings for name, case in cases.items()}).T
chapter.table(settings[[*shown, "clients", "updates"]].rename(columns=shown).rename_axis("link"))

# %% [markdown]
# ## How a small run gives the link away
#
# If a transfer occupies the link for $c$ seconds, and one alone takes $d$, then $k$ that start together are over after
#
# $$
# d + (k - 1)\,c,
# $$ (busy-period)
#
# whether they share the link or take turns. So every overlap in a log measures $c$.

# %% tags=["hide-input"]
jobs = job_table(small.events)
burst = jobs.head(8).assign(seconds=1000 * (jobs["delivered"] - jobs["sent"].min())).sort_values("seconds")
alone = 1000 * (jobs["received"] - jobs["finished"]).quantile(0.25)
# A packet of 1,514 bytes carries 1,448 of the model.
true = small.settings["model_bytes"] * 8 / small.settings["megabits"] / 1000 * 1514 / 1448
figure, axes = subplots(height=2.8)
order = range(1, 9)
axes.plot([alone] * 8, order, ":", color=GREY, label="private links")
axes.plot([alone + k * true for k in range(8)], order, "--", color=GREY, label="one at a time")
axes.plot([alone + 7 * true] * 8, order, color=BLACK, lw=1, label="fair sharing")
axes.plot(burst["seconds"], order, "o", color=STRATEGY_COLORS[strategy], label="real TCP")
axes.set(xlabel="time since the broadcast began (ms)", ylabel="models delivered", xlim=(0, None))
legend_below(figure)
chapter.figure(
    figure,
    "fig-first-broadcast",
    caption=f"When each model of the first broadcast to 8 clients arrived, on the link `{link}`, beside three "
    "ideal links at the true rate.",
    alt="Eight dots that lie between a slanting line and an upright line, and end where those two meet.",
    data=burst[["client", "seconds"]].rename(columns={"seconds": "milliseconds"}),
    recorded=remake if chapter.judged else "",
)

# %% [markdown]
# TCP neither shares fairly nor takes turns, and that matters. Under fair sharing nobody trains until the broadcast is
# over, so a round of $n$ clients takes nearly $2nc$. In turns, uploads overlap downloads, and it takes about $nc$. We
# model a link that serves a little over half of the clients at once, a share fitted to other runs.
#
# ## The prediction

# %%
prediction = fq.predict(
    [small.events],
    small.strategy,
    clients=clients,
    updates=updates,
    seed=seed,
)
print(prediction)

# %% tags=["hide-input"]
curve = prediction.curve(chapter.sized(smoke=[min(8, clients - 1) or 2, clients], laptop=None))
figure = duration_by_clients(prediction, curve)
chapter.say(
    f"A transfer truly takes {true:.1f} ms, and the real run of {large.settings['clients']:,} clients took "
    f"{large.makespan:.1f} s."
)
chapter.figure(
    figure,
    "fig-duration-by-clients",
    caption=f"The predicted duration of {updates:,} updates of {strategy} on the link `{link}`, from one run of 8 "
    "clients, with its interval.",
    alt="A curve of duration that falls as clients are added, and flattens where the link is full.",
    data=curve,
    seeds=[seed],
    recorded=remake if chapter.judged else "",
)


# %% tags=["hide-input", "top"]
if not chapter.judged:
    chapter.say("The rest of this notebook shows our recorded trials, which your parameters do not change.")
ours = results[results["method"] == "predict"]
chapter.figure(
    prediction_errors({"from 8 clients, through a shaped link": ours}, 0.1),
    "fig-link-errors",
    caption="The error of each prediction (dot) and its interval (line), against real TCP runs of 120 to 300 "
    "clients whose training is a timed wait.",
    alt="Rows of dots near zero, each on a line that reaches to both sides.",
    data=ours,
    seeds=[0],
    recorded=remake,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
summary, apart = scores(results), repeat_differences(results, 3, 4)
untuned = trials("links-first").query("method == 'predict'")["error"].abs()
chapter.say(
    f"**Yes: the median error is {summary['median error']['predict']:.1%} with a method that was tuned on other runs "
    f"through these same links, and {untuned.median():.1%} on those runs without the tuning.**"
)
table = summary[["median error", "worst", "intervals held"]].rename(index={"predict": "ours, tuned"})
chapter.table(table.rename_axis("model of the link"), {"median error": ".1%", "worst": ".1%"})
chapter.say(
    "Private links and one transfer at a time always predict too short a run, and fair sharing too long a one. Two "
    f"real runs differ by only {apart.median():.1%}, so the error is mostly the method's. An unfamiliar link may fare "
    f"worse: untuned, the worst error was {untuned.max():.0%}, where TCP's time-outs blur the broadcasts."
)

# %% [markdown]
# ## Limits
#
# - The link has almost no delay, loses packets only when its queue is full, and carries nothing else.
# - The large fleet repeats the eight clients' speeds.
# - Several runs were recorded at once, each on its own link, on a machine with other work.
#
# ## Try it
#
# - `nox -s notebook -- feddes_links clients=16`: the link is not yet the bottleneck.
