"""Train the network of learned.py on slots from `ofdmsim.generate`, over a range of speeds."""

import argparse
from itertools import islice

import torch
from learned import Network, by_link, resource_elements

import ofdmsim

SPEEDS_KMH = [100, 200, 300, 400, 500]
LOWEST_SNR_DB, HIGHEST_SNR_DB = 0, 15
BATCH = 32


def batches(path, seed):
    """Fresh, nearly noiseless links without end: received, pilots, sent and the true response."""
    link = {"find": None, "sweep": None, "snr_db": 50, "receivers": {"lmmse": {}}}
    sources = [
        ofdmsim.generate(
            ofdmsim.load_scenario(path, link | {"seed": seed + index, "channel.speed_kmh": speed}),
            trials=10**9,
        )
        for index, speed in enumerate(SPEEDS_KMH)
    ]
    for one_of_each in zip(*sources, strict=True):
        links = [torch.cat(parts) for parts in zip(*map(tensors, one_of_each), strict=True)]
        for chosen in torch.randperm(len(links[0])).split(BATCH):
            yield [values[chosen] for values in links]


def tensors(batch):
    observation, truth = batch.observation, batch.truth
    received, pilots, band = resource_elements(observation)
    sent = by_link(observation.with_data(truth.labels), observation, band)
    return received, pilots, sent, by_link(truth.response[:, :, :, 0], observation, band)


def batch_loss(network, clean, pilots, sent, true):
    """The Gaussian negative log-likelihood mean(e / v + log v), given noisy DM-RS.

    e is the error's power in the response, plus that of the ICI. So v comes to hold both.
    """
    snr_db = torch.empty(len(clean), 1, 1).uniform_(LOWEST_SNR_DB, HIGHEST_SNR_DB)
    noise_variance = 10 ** (-snr_db / 10)
    noisy = clean + noise_variance.sqrt() * torch.randn_like(clean)
    response, variance = network(noisy, pilots, noise_variance)
    error = torch.view_as_real(response - true).square().sum(-1)
    ici = torch.view_as_real(clean - true * sent).square().sum(-1)
    return ((error + ici) / variance + variance.log()).mean()


def train(links, steps, symbols=14):
    network = Network(symbols)
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps)
    for step, batch in enumerate(islice(links, steps), start=1):
        loss = batch_loss(network, *batch)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.step()
        schedule.step()
        if step % 500 == 0:
            print(f"step {step}: loss {loss.item():.2f}", flush=True)
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="learned.yaml")
    parser.add_argument("-o", "--output", default="learned.pt")
    parser.add_argument("--seed", type=int, default=1000, help="keep it away from the test's")
    parser.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    network = train(batches(arguments.scenario, arguments.seed), arguments.steps)
    torch.save(network.state_dict(), arguments.output)
