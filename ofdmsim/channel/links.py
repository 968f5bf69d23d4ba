"""The links that fading is drawn for."""

from dataclasses import dataclass

from ofdmsim.channel.profiles import Profile


@dataclass(frozen=True)
class Links:
    rx: int
    users: int
    user_tx: int
    profile: Profile

    @property
    def tx(self) -> int:
        return self.users * self.user_tx

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rx, tx, path)"""
        return self.rx, self.tx, self.profile.paths
