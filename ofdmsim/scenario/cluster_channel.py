"""From a CDL profile and the arrays to the clusters, and to what receivers are told of them."""

from dataclasses import replace

from ofdmsim.channel.cluster_means import cluster_means
from ofdmsim.channel.clusters import Clusters, Geometry
from ofdmsim.channel.multipath import Multipath, Statistics
from ofdmsim.channel.profiles import Profile


def clustered_paths(
    table: Profile, geometry: Geometry, doppler: float, downlink: bool
) -> Multipath:
    """The elements' patterns weight the paths, but leave a link's mean power at 1."""
    means = cluster_means(geometry)
    profile = replace(table, powers=means.path_powers / means.path_powers.sum())
    shifts = tuple(doppler * shift for shift in means.spectrum.shifts)
    spectrum = replace(means.spectrum, doppler=doppler, shifts=shifts)
    ends = means.rx_covariance, means.tx_covariance
    rx_covariance, tx_covariance = ends[::-1] if downlink else ends
    return Multipath(
        profile,
        Clusters(doppler, geometry, means.path_powers, downlink),
        Statistics.of_means(profile, spectrum, rx_covariance, tx_covariance),
    )
