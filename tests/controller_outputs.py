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


def saved_qua(folder):
    """What the saved script defines."""
    names = {}
    exec((folder / "qua_program.py").read_text(encoding="utf-8"), names)
    return names


def reloaded_qua(folder):
    names = saved_qua(folder)
    return names["prog"], names["config"]


_OPERATORS = {
    "ADD": operator.add,
    "MULT": operator.mul,
    "SHL": operator.lshift,
    "LT": operator.lt,
    "GT": operator.gt,
    "EQ": operator.eq,
    "XOR": operator.xor,
}


def _found(key, tree):
    """Every value under this key, at any depth."""
    if isinstance(tree, dict):
        for name, each in tree.items():
            yield from [each] if name == key else _found(key, each)
    elif isinstance(tree, list):
        for each in tree:
            yield from _found(key, each)


class Opx:
    """Runs a QUA program with the OPX's number formats, and no time for its arithmetic.

    It keeps these rules of the vendor's guides (qm-labs/qm-documentation-public):

    - timing_in_qua.md: the elements in a loop or a branch are aligned at its start. A measured
      variable that another core reads aligns the cores. Where that happens is not said, so with
      `aligns_on_bits` every statement that reads anything made from one aligns them all.
    - features.md: the elements of one core take turns, and a sticky element adds each pulse to the
      value that it holds.
    - demod.md: a result is there after the time of flight and the integration weights' length, and
      here `processing` nanoseconds more.
    - opx1000_fems.md: a port takes samples at its own rate.
    - qua_overview.md: a pulse passes its element's switch only with a digital marker.

    `points` yields the I + iQ of each readout in turn.
    """

    def __init__(self, program, config, points, aligns_on_bits=True, processing=0):
        from google.protobuf.json_format import MessageToDict

        tree = MessageToDict(program.qua_program)
        self.config, self.points = config, iter(points)
        self.aligns_on_bits, self.processing = aligns_on_bits, processing
        self.values = {
            each["name"]: [self.literal(v) for v in each.get("value", [{"value": "0"}])]
            for each in tree["script"]["variables"]
        }
        self.cores = {
            name: each.get("core") or each.get("thread") or ("own", name)
            for name, each in config["elements"].items()
        }
        self.clock = dict.fromkeys(self.cores.values(), 0)
        self.known_at = {}  # for each variable that is made from a measurement
        self.frames = defaultdict(float)
        self.saved = defaultdict(list)
        self.played, self.readouts, self.resets = [], [], []
        self.searched = {}
        self.all_cores = self.cores_in(tree["script"]["body"])
        self.run(tree["script"]["body"])
        self.results = dict(map(self.result, tree["resultAnalysis"].get("model", [])))

    def result(self, line):
        kind, name, (buffer, size, source) = line
        assert (kind, buffer) == ("saveAll", "buffer")
        is_cast = source[0] == "map"
        values = np.array(self.saved[(source[2] if is_cast else source)[2]])
        return name, (values.astype(int) if is_cast else values).reshape(-1, int(size))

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
        if kind == "broadcast":
            return all(self.value(each) for each in _found("scalar", node))
        if kind == "libFunction":
            assert node["functionName"] == "cond"
            test, yes, no = (self.value(each["scalar"]) for each in node["arguments"])
            return yes if test else no
        found = _OPERATORS[node.get("op", "ADD")](
            self.value(node["left"]), self.value(node["right"])
        )
        return (found + 8) % 16 - 8 if isinstance(found, float) else found

    def names_in(self, key, tree):
        if (key, id(tree)) not in self.searched:
            listed = [each if isinstance(each, list) else [each] for each in _found(key, tree)]
            self.searched[key, id(tree)] = {each["name"] for some in listed for each in some}
        return self.searched[key, id(tree)]

    def cores_in(self, tree):
        return {self.cores[name] for name in self.names_in("qe", tree)}

    def align(self, cores, earliest=0):
        time = max([earliest, *(self.clock[core] for core in cores)])
        self.clock |= dict.fromkeys(cores, time)

    def read(self, tree, cores):
        """When the measurements behind an expression are known, which these cores wait for."""
        names = self.names_in("variable", tree) & self.known_at.keys()
        time = max((self.known_at[name] for name in names), default=None)
        if time is not None:
            for together in [self.all_cores] if self.aligns_on_bits else [{c} for c in cores]:
                self.align(together, time)
        return time

    def run(self, body):
        for statement in body.get("statements", []):
            ((kind, node),) = statement.items()
            if kind in ("play", "zRotation", "wait"):
                self.read(node, self.cores_in(node))
            getattr(self, f"do_{kind}")(node)

    def do_for(self, node):
        self.run(node["init"])
        while self.value(node["condition"]):
            self.align(self.cores_in(node))
            self.run(node["body"])
            self.run(node["update"])

    def do_if(self, node):
        self.read(node["condition"], self.cores_in(node))
        self.align(self.cores_in(node))
        (chosen,) = (c for c in [node, *node["elseifs"]] if self.value(c["condition"]))
        self.run(chosen["body"])

    def do_strictTiming(self, node):
        self.run(node["body"])

    def do_assign(self, node):
        name = node["target"]["variable"]["name"]
        self.values[name] = [self.value(node["expression"])]
        time = self.read(node["expression"], ())
        self.known_at.pop(name, None)
        self.known_at |= {} if time is None else {name: time}

    def do_save(self, node):
        self.read(node["source"], ())
        self.saved[node["tag"]].append(self.value(node["source"]))

    def do_align(self, node):
        self.align(self.cores_in(node) or self.all_cores)

    def do_wait(self, node):
        cycles = self.value(node["time"])
        assert 4 <= cycles < 2**24
        for element in node["qe"]:
            self.clock[self.cores[element["name"]]] += 4 * cycles

    def do_resetPhase(self, node):
        self.resets.append(self.clock[self.cores[node["qe"]["name"]]])

    def do_resetGlobalPhase(self, node):
        self.resets.append(max(self.clock.values()))

    def do_resetFrame(self, node):
        self.frames[node["qe"]["name"]] = 0.0

    def do_zRotation(self, node):
        self.frames[node["qe"]["name"]] += round(self.value(node["value"]) * 2**16) / 2**16

    def entry(self, element, operation):
        return self.config["pulses"][self.config["elements"][element]["operations"][operation]]

    def samples_a_nanosecond(self, element):
        inputs = self.config["elements"][element]
        inputs = inputs.get("singleInput") or inputs.get("mixInputs") or inputs.get("MWInput") or {}
        controller, *card, port = inputs.get("port") or inputs.get("I") or (None, None)
        if not card:
            return 1
        outputs = self.config["controllers"][controller]["fems"][card[0]]["analog_outputs"]
        return round(outputs[port].get("sampling_rate", 1e9) / 1e9)

    def pulse(self, element, operation):
        pulse = self.entry(element, operation)
        assert pulse["length"] >= 16 and pulse["length"] % 4 == 0
        samples = np.zeros(pulse["length"] * self.samples_a_nanosecond(element), complex)
        for part, name in pulse["waveforms"].items():
            waveform = self.config["waveforms"][name]
            values = np.asarray(waveform.get("samples", waveform.get("sample")))
            samples += (1j if part == "Q" else 1) * values
        is_shut = (
            "digitalInputs" in self.config["elements"][element] and "digital_marker" not in pulse
        )
        return samples.reshape(pulse["length"], -1).mean(axis=1) * (not is_shut)

    def do_play(self, node):
        element = node["qe"]["name"]
        samples = self.pulse(element, node["namedPulse"]["name"])
        scale = round(self.value(node["amp"]["v0"]) * 2**16) / 2**16 if "amp" in node else 1
        assert -2 <= scale < 2
        if "condition" not in node or self.value(node["condition"]):
            # An OPX plays Re[(I + iQ)·exp(+i(ωt + frame))].
            wave = np.conj(scale * samples * np.exp(2j * np.pi * self.frames[element]))
            self.played.append((element, self.clock[self.cores[element]], wave))
        self.clock[self.cores[element]] += len(samples)

    def window(self, pulse, process):
        """The nanoseconds of a demodulation's weights: listed with lengths, or for 4 ns each."""
        names = [each["name"] for key, each in process.items() if key.startswith("integration")]
        weights = [
            self.config["integration_weights"][pulse["integration_weights"][n]] for n in names
        ]
        return max(sum(w[1] if np.ndim(w) else 4 for w in each["cosine"]) for each in weights)

    def do_measure(self, node):
        element, point = node["qe"]["name"], complex(next(self.points))
        start = self.clock[self.cores[element]]
        self.readouts.append(start)
        self.saved[node.get("timestampLabel")].append(start // 4)
        self.clock[self.cores[element]] += len(self.pulse(element, node["pulse"]["name"]))
        pulse = self.entry(element, node["pulse"]["name"])
        arrival = start + self.config["elements"][element]["time_of_flight"] + self.processing
        for process, part in zip(node["measureProcesses"], (point.real, point.imag), strict=False):
            analog = process["analog"]
            demodulation = analog.get("dualDemodIntegration") or analog["demodIntegration"]
            name = demodulation["target"]["scalarProcess"]["variable"]["name"]
            self.values[name] = [part]
            self.known_at[name] = arrival + self.window(pulse, demodulation)

    def oscillator(self, element, time):
        """Its phase factor at this time. No program can reset an external local oscillator."""
        entry = self.config["elements"][element]
        since_reset = time - max([0, *(each for each in self.resets if each <= time)])
        local = round(entry.get("mixInputs", {}).get("lo_frequency", 0))
        turns = local * time + round(entry.get("intermediate_frequency", 0)) * since_reset
        return np.exp(-2j * np.pi * (turns % 10**9) / 1e9)

    def shots(self, elements=None, starts=None):
        """`elements` names the line of each element that is not named after it.

        A shot starts where the oscillators' phases are reset, unless `starts` are given.
        """
        starts = starts or sorted(set(self.resets))
        found = []
        for start, end in zip(starts, [*starts[1:], np.inf], strict=True):
            readouts = [time - start for time in self.readouts if start <= time < end]
            waves = defaultdict(lambda readouts=readouts: np.zeros(readouts[-1] + 9000, complex))
            for element, time, wave in self.played:
                if start <= time < end:
                    later = waves[(elements or {}).get(element, element)][time - start :]
                    turned = wave * self.oscillator(element, start)
                    later[: len(wave)] += turned
                    if self.is_sticky(element):
                        later[len(wave) :] += turned[-1]
            found.append(Outputs(dict(waves), readouts))
        return found

    def is_sticky(self, element):
        entry = self.config["elements"][element]
        return "hold_offset" in entry or entry.get("sticky", {}).get("analog", False)


def qua_outputs(program, config, bits, lines, **rules):
    return Opx(program, config, [1e-3 * (2 * bit - 1) for bit in bits], **rules).shots(lines)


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
