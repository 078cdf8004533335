"""What a controller's outputs carry, for given bits. Nothing here uses the package.

QUA is walked by a small interpreter, and LabOne Q by the vendor's compiler and simulator.
"""

import operator
from collections import defaultdict
from dataclasses import dataclass, field
from unittest import mock

import numpy as np


@dataclass
class Outputs:
    """One shot of one setting, at 1 ns steps from the reset of the oscillators' phases.

    A line carries Re[wave·exp(−2πi·f·t)], with f the frequency of its oscillator.
    """

    waves: dict = field(default_factory=dict)
    readouts: list = field(default_factory=list)


def reloaded_qua(folder):
    """The program and the configuration, from the script of the vendor's serialiser."""
    names = {}
    exec((folder / "qua_program.py").read_text(encoding="utf-8"), names)
    return names["prog"], names["config"]


_OPERATORS = {
    "ADD": operator.add,
    "MULT": operator.mul,
    "LT": operator.lt,
    "GT": operator.gt,
    "EQ": operator.eq,
    "XOR": operator.xor,
}


class Opx:
    """Runs a QUA program with the OPX's number formats, and no time for its arithmetic.

    `points` yields the I + iQ of each readout in turn.
    """

    def __init__(self, program, config, points):
        from google.protobuf.json_format import MessageToDict

        tree = MessageToDict(program.qua_program)
        self.config, self.points = config, iter(points)
        self.values = {
            each["name"]: [self.literal(v) for v in each.get("value", [{"value": "0"}])]
            for each in tree["script"]["variables"]
        }
        self.clock = dict.fromkeys(config["elements"], 0)
        self.frames = defaultdict(float)
        self.saved = defaultdict(list)
        self.played, self.readouts, self.resets = [], [], []
        self.run(tree["script"]["body"])
        self.results = dict(map(self.result, tree["resultAnalysis"]["model"]))

    def result(self, line):
        kind, name, (buffer, size, source) = line
        assert (kind, buffer) == ("saveAll", "buffer")
        is_cast = source[0] == "map"
        values = np.array(self.saved[(source[2] if is_cast else source)[2]])
        return name, values.astype(int if is_cast else float).reshape(-1, int(size))

    @staticmethod
    def literal(node):
        kind = node.get("type", "INT")
        if kind == "REAL":
            assert -8 <= float(node["value"]) < 8
            return round(float(node["value"]) * 2**28) / 2**28
        return node["value"] == "True" if kind == "BOOL" else int(node["value"])

    def value(self, expression):
        ((kind, node),) = expression.items()
        if kind == "literal":
            return self.literal(node)
        if kind == "variable":
            return self.values[node["name"]][0]
        if kind == "arrayCell":
            return self.values[node["arrayVar"]["name"]][self.value(node["index"])]
        if kind == "libFunction":
            assert node["functionName"] == "cond"
            test, yes, no = (self.value(each["scalar"]) for each in node["arguments"])
            return yes if test else no
        found = _OPERATORS[node.get("op", "ADD")](
            self.value(node["left"]), self.value(node["right"])
        )
        return (found + 8) % 16 - 8 if isinstance(found, float) else found

    def run(self, body):
        for statement in body.get("statements", []):
            ((kind, node),) = statement.items()
            getattr(self, f"do_{kind}")(node)

    def do_for(self, node):
        self.run(node["init"])
        while self.value(node["condition"]):
            self.run(node["body"])
            self.run(node["update"])

    def do_if(self, node):
        (chosen,) = (c for c in [node, *node["elseifs"]] if self.value(c["condition"]))
        self.run(chosen["body"])

    def do_strictTiming(self, node):
        self.run(node["body"])

    def do_assign(self, node):
        self.values[node["target"]["variable"]["name"]] = [self.value(node["expression"])]

    def do_save(self, node):
        self.saved[node["tag"]].append(self.value(node["source"]))

    def do_align(self, node):
        self.clock = dict.fromkeys(self.clock, max(self.clock.values()))

    def do_wait(self, node):
        cycles = self.value(node["time"])
        assert 4 <= cycles < 2**24
        for element in node["qe"]:
            self.clock[element["name"]] += 4 * cycles

    def do_resetPhase(self, node):
        self.resets.append(self.clock[node["qe"]["name"]])

    def do_resetGlobalPhase(self, node):
        self.resets.append(max(self.clock.values()))

    def do_resetFrame(self, node):
        self.frames[node["qe"]["name"]] = 0.0

    def do_zRotation(self, node):
        self.frames[node["qe"]["name"]] += round(self.value(node["value"]) * 2**16) / 2**16

    def pulse(self, element, operation):
        pulse = self.config["pulses"][self.config["elements"][element]["operations"][operation]]
        assert pulse["length"] >= 16 and pulse["length"] % 4 == 0
        samples = np.zeros(pulse["length"], complex)
        for part, name in pulse["waveforms"].items():
            waveform = self.config["waveforms"][name]
            values = np.asarray(waveform.get("samples", waveform.get("sample")))
            samples += (1j if part == "Q" else 1) * values
        return samples

    def do_play(self, node):
        element = node["qe"]["name"]
        samples = self.pulse(element, node["namedPulse"]["name"])
        scale = round(self.value(node["amp"]["v0"]) * 2**16) / 2**16 if "amp" in node else 1
        assert -2 <= scale < 2
        if "condition" not in node or self.value(node["condition"]):
            # An OPX plays Re[(I + iQ)·exp(+i(ωt + frame))].
            wave = np.conj(scale * samples * np.exp(2j * np.pi * self.frames[element]))
            self.played.append((element, self.clock[element], wave))
        self.clock[element] += len(samples)

    def do_measure(self, node):
        element, point = node["qe"]["name"], complex(next(self.points))
        self.readouts.append(self.clock[element])
        self.clock[element] += len(self.pulse(element, node["pulse"]["name"]))
        for process, part in zip(node["measureProcesses"], (point.real, point.imag), strict=False):
            analog = process["analog"]
            demodulation = analog.get("dualDemodIntegration") or analog["demodIntegration"]
            self.values[demodulation["target"]["scalarProcess"]["variable"]["name"]] = [part]

    def shots(self, elements=None):
        """`elements` names the line of each element that is not named after it."""
        starts = sorted(set(self.resets))
        found = []
        for start, end in zip(starts, [*starts[1:], np.inf], strict=True):
            readouts = [time - start for time in self.readouts if start <= time < end]
            waves = defaultdict(lambda readouts=readouts: np.zeros(readouts[-1] + 9000, complex))
            for element, time, wave in self.played:
                if start <= time < end:
                    line = (elements or {}).get(element, element)
                    waves[line][time - start : time - start + len(wave)] += wave
            found.append(Outputs(dict(waves), readouts))
        return found


def qua_outputs(program, config, bits, lines):
    return Opx(program, config, [1e-3 * (2 * bit - 1) for bit in bits]).shots(lines)


class Shfqc:
    """An experiment as the vendor's compiler makes it, in emulation, and its simulator plays it."""

    _FEEDBACK_ENTRY = 0b1000000000100

    def __init__(self, setup, experiment):
        from laboneq.simple import Session

        self.session = Session(setup, configure_logging=False)
        self.session.connect(do_emulation=True)
        self.compiled = self.session.compile(experiment)
        self.channels = {
            line: setup.logical_signal_by_uid(path.split("/", 2)[2]).physical_channel
            for line, path in experiment.get_signal_map().items()
        }

    def waves(self, bits, duration):
        """The simulator always takes case 0, so the sequencers' look-ups are given the bits."""
        from laboneq.simple import OutputSimulator
        from laboneq.simulator.seqc_parser import SimpleRuntime

        execute = SimpleRuntime.executeTableEntry
        decisions = defaultdict(int)

        def fed(runtime, entry, latency=None):
            if entry == self._FEEDBACK_ENTRY:
                bit = bits[decisions[runtime] % len(bits)]
                entry = runtime.descriptor.feedback_command_table_offset + bit
                decisions[runtime] += 1
            return execute(runtime, entry, latency)

        with mock.patch.object(SimpleRuntime, "executeTableEntry", fed):
            simulator = OutputSimulator(self.compiled, duration, duration)
        snippets = {
            line: simulator.get_snippet(channel, 0, duration)
            for line, channel in self.channels.items()
        }
        return snippets

    def shots(self, bits, settings, duration):
        """The first shot of each setting. They must take equally long to their first readouts."""
        snippets = self.waves(bits, duration)
        tone = snippets.pop("readout")
        del snippets["acquire"]
        is_on = np.append(False, tone.wave != 0)
        times = tone.time[np.flatnonzero(is_on[1:] & ~is_on[:-1])]
        readouts = np.rint(1e9 * times[: len(bits)]).astype(int).reshape(settings, -1)
        waves = {}
        for line, snippet in snippets.items():
            wave = np.zeros(2 * round(duration * 1e9) + 20_000, complex)
            if snippet.wave is not None:
                wave[np.rint(snippet.time * 2e9).astype(int)] = snippet.wave
            waves[line] = wave.reshape(-1, 2).mean(axis=1)
        starts = readouts[:, 0] - readouts[0, 0]
        return [
            Outputs({line: wave[start:] for line, wave in waves.items()}, list(own - start))
            for start, own in zip(starts, readouts, strict=True)
        ]
