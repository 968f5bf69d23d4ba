"""Train the network of learned.py on nearly noiseless frames from `ofdmsim generate`."""

import argparse

import h5py
import torch
from learned import Network, resource_elements

BATCH = 32
LOWEST_SNR_DB, HIGHEST_SNR_DB = 0, 15


def read_links(path):
    """What was received and sent (link, symbol, subcarrier), and the mask of known symbols."""
    with h5py.File(path) as frames:
        received, sent, band = resource_elements(frames["received"][:], frames["symbols"][:])
        return received, sent, torch.from_numpy(frames["known"][:, 0, band] == 1)


def batch_loss(network, clean, sent, known):
    """The negative log-likelihood of the clean data elements y, given noisy DM-RS:

        mean(|y - h x|^2 / v + log v)

    This needs no true channel, and v comes to hold both the error in h and the ICI.
    """
    links = len(clean)
    clean = clean * torch.exp(2j * torch.pi * torch.rand(links, 1, 1))  # as likely a channel
    snr_db = torch.empty(links, 1, 1).uniform_(LOWEST_SNR_DB, HIGHEST_SNR_DB)
    noise_variance = 10 ** (-snr_db / 10)
    noisy = clean + noise_variance.sqrt() * torch.randn_like(clean)
    response, variance = network(noisy, sent * known, noise_variance)
    error = clean - response * sent
    return ((error.real**2 + error.imag**2) / variance + variance.log())[:, ~known].mean()


def train(received, sent, known, steps):
    network = Network(symbols=received.shape[1])
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps)
    for step in range(1, steps + 1):
        links = torch.randint(len(received), (BATCH,))
        loss = batch_loss(network, received[links], sent[links], known)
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
    parser.add_argument("frames", help="a frames file, with another seed than the test's")
    parser.add_argument("-o", "--output", default="learned.pt")
    parser.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    network = train(*read_links(arguments.frames), arguments.steps)
    torch.save(network.state_dict(), arguments.output)
