"""The transmitters of a scene that replay files: their stretches, and the trials' independence."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ofdmsim.channel.files.dealing import Dealing
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.interferers import OtherCell
from ofdmsim.channel.model import Model
from ofdmsim.channel.scene import UNNAMED, Scene
from ofdmsim.channel.source import Source
from ofdmsim.channel.summary import receiver_distortions
from ofdmsim.errors import Key, SettingError


def transmitters(scene: Scene) -> Iterator[tuple[Key, Source]]:
    """The users and the interfering cells, each with the key of its channel."""
    for label, source in scene.sources.items():
        yield ("channel",) if label == UNNAMED else ("users", "each", label, "channel"), source
    for label, interferer in scene.interferers.items():
        if isinstance(interferer, OtherCell):
            yield ("interferers", label, "channel"), interferer.source


def replays(scene: Scene) -> dict[Key, Replay]:
    fadings = ((key, source.multipath.fading) for key, source in transmitters(scene))
    return {key: fading for key, fading in fadings if isinstance(fading, Replay)}


def file_digests(scene: Scene) -> list[str]:
    return [replay.file.digest for replay in replays(scene).values()]


def independent_units(scene: Scene) -> int | None:
    """The number of independent groups of trials; None if all trials are independent.

    Trials that many apart share a part of a channel file. A file that gives every trial the same
    part is a fixed channel, like any other setting.
    """
    return min(
        (period for r in replays(scene).values() if (period := dealing(r).period) > 1), default=None
    )


def levels_vary(scene: Scene) -> bool:
    """Whether receivers are told a level of its own in each trial, and so take each alone."""
    fadings = (source.multipath.fading for source in scene.sources.values())
    return any(isinstance(one, Replay) and one.survey.levels is not None for one in fadings)


def at_levels(scene: Scene, trial: int, models: Sequence[Model]) -> list[Model]:
    """Each source's model at the trial's large-scale levels. Distortion follows the signal."""

    def levelled(source: Source) -> Source:
        fading = source.multipath.fading
        levels = fading.levels(trial) if isinstance(fading, Replay) else 1.0
        return replace(source, user_powers=source.user_powers * levels)

    now = replace(scene, sources={label: levelled(s) for label, s in scene.sources.items()})
    told = []
    for model, mean, own in zip(models, scene.sources.values(), now.sources.values(), strict=True):
        own = replace(own, receiver_distortion=sum(receiver_distortions(now, own).values()))
        noise = model.noise_variance + own.interference - mean.interference
        told.append(replace(model, user_powers=own.prior.user_powers, noise_variance=noise))
    return told


def dealing(replay: Replay) -> Dealing:
    assert replay.dealing
    return replay.dealing


def deal_stretches(scene: Scene) -> Scene:
    """Give each transmitter that reads a file its own stretches of it, as long as a trial."""
    if not (found := replays(scene)):
        return scene
    symbols = scene.first.starts[-1] + scene.first.waveform.symbols
    dealt = {}
    for key, replay in found.items():
        # In the order of their labels, so that the scenario's order does not matter.
        keys = sorted(found, key=lambda own: (own[0] == "interferers", own))
        readers = {k: found[k] for k in keys if found[k].file.digest == replay.file.digest}
        counts = [reader.waveform.users for reader in readers.values()]
        length, first_reader = replay.steps_for(symbols), sum(counts[: list(readers).index(key)])
        cycles, fits = min(r.cycles for r in readers.values()), length <= replay.steps
        dealt[key] = replay.dealt(length, cycles, sum(counts), first_reader) if fits else replay
        _require_enough(dealt[key], symbols, sum(counts), key)
    # Trials that share a part of a larger file must also share one of the smallest.
    units = independent_units(_with_fadings(scene, dealt)) or 1
    for key, replay in dealt.items():
        own = dealing(replay)
        dealt[key] = replace(replay, dealing=replace(own, period=own.period // units * units or 1))
    return _with_fadings(scene, dealt)


def _require_enough(replay: Replay, symbols: int, readers: int, key: Key) -> None:
    if replay.dealing is None:
        lasts_ms = 1e3 * replay.file.steps * replay.scales.step_s / replay.scales.stride
        fault = (
            f"its {replay.file.steps} time steps last {lasts_ms:.4g} ms, but a trial with all its "
            f"transmissions lasts {1e3 * symbols * replay.scales.symbol_s:.4g} ms"
        )
    elif not replay.dealing.period:
        count = replay.dealing.realisations * replay.dealing.stretches
        fault = f"holds {count} stretch(es) of a trial's length, but {readers} transmitters read it"
    else:
        return
    raise SettingError(f"{replay.file.path}: {fault}; save a longer record", *key, "file")


def _with_fadings(scene: Scene, fadings: dict[Key, Replay]) -> Scene:
    sources = {
        key: replace(s, multipath=replace(s.multipath, fading=fadings.get(key, s.multipath.fading)))
        for key, s in transmitters(scene)
    }
    interferers = {
        label: replace(one, source=sources["interferers", label, "channel"])
        if isinstance(one, OtherCell)
        else one
        for label, one in scene.interferers.items()
    }
    users = dict(zip(scene.sources, sources.values(), strict=False))  # they come first
    return replace(scene, sources=users, interferers=interferers)
