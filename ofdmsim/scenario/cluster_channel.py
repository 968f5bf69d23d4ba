"""From a CDL profile and the arrays to the clusters, and to what receivers are told of them."""

from dataclasses import replace

from ofdmsim.channel.cluster_means import cluster_means
from ofdmsim.channel.clusters import Clusters, Geometry
from ofdmsim.channel.multipath import Multipath, Statistics
from ofdmsim.channel.profiles import Profile


def clustered_paths(table: Profile, geometry: Geometry, doppler: float) -> Multipath:
    """The elements' patterns weight the paths, but leave a link's mean power at 1."""
    means = cluster_means(geometry)
    profile = replace(table, powers=means.path_powers / means.path_powers.sum())
    shifts = tuple(doppler * shift for shift in means.spectrum.shifts)
    spectrum = replace(means.spectrum, doppler=doppler, shifts=shifts)
    return Multipath(
        profile,
        Clusters(doppler, geometry, means.path_powers),
        Statistics.of_means(profile, spectrum, means.rx_covariance, means.tx_covariance),
    )
