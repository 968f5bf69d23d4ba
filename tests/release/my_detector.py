"""The manual's example in release 0.1. It is never edited."""

import ofdmsim


class MatchedFilter(ofdmsim.Detector):
    def detect(self, snapshot):
        response = snapshot.response
        matched = response.match(snapshot.received - response.apply(snapshot.symbols))
        return ofdmsim.Decisions(snapshot.waveform.constellation.nearest(matched))
