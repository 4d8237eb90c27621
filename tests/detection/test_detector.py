import numpy as np
import pytest

from stream_realign._detection.detector import Detector
from stream_realign._simulation import evoked
from stream_realign.config import Onsets
from stream_realign.messages import Template
from tests.sessions import of, run


def detections(template, recording, size):
    """Return each detection's time and score, and the time of the last sample that it needed."""
    detector, found = Detector(template, recording.channels, recording.rate, 0.1, Onsets()), []
    for start in range(0, len(recording.stamps), size):
        stamps = recording.stamps[start : start + size]
        pushed = detector.push(recording.samples[start : start + size], stamps)
        found += [(detection.time, detection.score, stamps[-1]) for detection in pushed]
    return np.array(found)


@pytest.mark.parametrize("shape", ["mono", "tri"])
def test_a_detection_comes_soon_once_and_not_at_a_side_lobe(shape):
    training = evoked.standard(shape, 2, 40, 0, rate=250, spacing=1.5)
    test = evoked.standard(shape, 2, 20, 1, rate=250, spacing=2)
    template = of(Template, run(training))[-1]
    found = detections(template, test.recording, 4)
    truth = np.array([time for time, _ in test.recording.markers]) + test.latencies["response"]
    assert len(found) == len(truth)
    assert np.ptp(found[:, 0] - truth) < 0.08
    assert np.median(found[:, 2] - truth) < 0.3
    whole = detections(template, test.recording, len(test.recording.stamps))
    np.testing.assert_allclose(whole[:, :2], found[:, :2], atol=1e-3)
