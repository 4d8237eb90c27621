"""What a channel records, as far as its type and its label tell. Types are given MNE's names."""

import re

from stream_realign._channels import Channel

ELECTRODES = {"eeg", "seeg", "ecog", "dbs"}
_FNIRS = {"hbo", "hbr", "fnirs_cw_amplitude", "fnirs_fd_ac_amplitude", "fnirs_fd_phase", "fnirs_od"}
_BRAIN = {"csd", "mag", "grad"} | ELECTRODES | _FNIRS

# How MNE, BIDS, XDF and amplifiers' own programs spell each type. Any other spelling says nothing.
_SPELLINGS = {
    "mag": "megmag meggradaxial",
    "grad": "meggradplanar",
    "seeg": "stereoeeg depth",
    "eog": "veog heog",
    "ecg": "ekg",
    "emg": "",
    "stim": "trig trg trigger triggers marker markers event events status sti digital ttl",
    "resp": "respiration breathing",
    "gsr": "eda",
    "temperature": "temp",
    "bio": "ppg pulse spo2",
    "eyegaze": "gaze eyetrack",
    "pupil": "",
    "ref_meg": "megrefmag megrefgradaxial megrefgradplanar",
    "chpi": "hlu fiterr",
    "syst": "sysclock",
    "exci": "",
    "ias": "",
    "gof": "",
    "dipole": "",
    "misc": "aux auxiliary other megother audio pd photodiode adc dac analog acc accel "
    "accelerometer acceleration gyr gyro gyroscope magn magnetometer motion mocap orientation ornt "
    "position counter samplecounter time timestamp battery impedance quality validation control",
}
_TYPES = {
    re.sub("_", "", spelling): name
    for name, others in (dict.fromkeys(_BRAIN, "") | _SPELLINGS).items()
    for spelling in (name, *others.split())
}

# (type, what the user is told, a pattern for whole words of the label). Electrodes in the brain are
# named after its parts, so ACC1, TEMP3, GYR2 and LOC4 must not match.
_LABELS = [
    (kind, what, re.compile(rf"(?:^| )(?:{pattern})(?: |$)"))
    for kind, what, pattern in [
        ("eog", "EOG", r"[vhlrb]{0,2}eog[a-z]{0,5}|^[vh]eo[ulr]?$|^[lr]oc(?: [am] [12])?$|eyes?"),
        ("ecg", "ECG", r"e[ck]g[lr]?|heart ?(?:rate)?"),
        ("emg", "EMG", r"[lr]?emg[a-z]{0,5}|chin"),
        (
            "stim",
            "a trigger channel",
            r"trig(?:gers?)?|trg|^status$|sti(?: \d+)|stim(?:ulus)?|markers?|mkr|events?|ttl"
            r"|digital|annotations?|sync",
        ),
        ("misc", "a counter", r"counter|count|index|^samples?(?: n[a-z]*)?$|pack(?:et|age)s?|seq"),
        ("misc", "a time stamp", r"time ?(?:stamps?)?|clock"),
        ("misc", "a battery level", r"batt(?:ery)?"),
        ("misc", "a quality flag", r"valid(?:ation|ity)?|interpolated|quality|cq|impedances?|hsi"),
        (
            "misc",
            "a motion sensor",
            r"accel[a-z]*|gyro[a-z]*|magnetometer|motion|quaternion|imu"
            r"|(?:acc|gyr|mag) ?[xyz]|[xyz] (?:dir|acc|axis)",
        ),
        ("resp", "respiration", r"resp(?:iration)?|airflow"),
        ("gsr", "skin conductance", r"gsr|eda"),
        ("temperature", "a temperature", r"^temp$|temperature"),
        ("bio", "a pulse sensor", r"ppg|pleth?|pulse|s[ap] ?o 2"),
        ("eyegaze", "an eye tracker", r"gaze|pupil"),
        (
            "misc",
            "an auxiliary input",
            r"aux(?:iliary)?|misc|analog|^other|^erg [12]$|photo ?(?:diode|cell|sensor)?|photic"
            r"|diode|audio|microphone|button",
        ),
        ("", "an external electrode", r"^exg? [1-8]$"),  # BioSemi's: mostly eyes and mastoids
    ]
]


def type_of(channel: Channel) -> str:
    """Return MNE's name for a channel's type, or "" if neither the source nor the label tells."""
    declared, labelled = _declared(channel), _labelled(channel.name)
    if labelled and (not declared or declared in _BRAIN):
        return labelled[0] or declared
    return declared


def why_not_brain(channel: Channel) -> str | None:
    """Say why a channel is not from the brain. Many formats call every channel EEG."""
    if (declared := _declared(channel)) and declared not in _BRAIN:
        return f"its type is {channel.type.strip()}"
    if labelled := _labelled(channel.name):
        return f"its label says that it is {labelled[1]}"
    return None


def _declared(channel: Channel) -> str:
    return _TYPES.get(re.sub(r"[\W_]", "", channel.type.casefold()), "")


def _labelled(name: str) -> tuple[str, str] | None:
    """Match the words of a label, with and without a break at each capital: `AccX`, `vEOG`."""
    for pattern in (r"[^\W\d_]+|\d+", r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+"):
        words = " ".join(re.findall(pattern, name)).casefold()
        for kind, what, label in _LABELS:
            if label.search(words):
                return kind, what
    return None
