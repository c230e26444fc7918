"""`sign` and `verify` beside BIND's and Knot's tools: ECDSA P-256, two cores, whole processes."""

import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import zone_generator
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from measure import (
    ROOTWARD,
    Command,
    compile_rootward,
    medians,
    peak_megabytes,
    peer,
    print_table,
    row,
    seconds,
    zone_arguments,
)
from zone_generator import ORIGIN

CORES = 2
_KNOT = """
server:
    rundir: {directory}
database:
    storage: {directory}/knot-{name}
policy:
  - id: bench
    algorithm: ecdsap256sha256
    single-type-signing: on
    signing-threads: {cores}
    nsec3: {nsec3}
    nsec3-iterations: 0
    nsec3-salt-length: 0
zone:
  - domain: {origin}
    file: {directory}/bench.zone
    dnssec-signing: on
    dnssec-policy: bench
"""


class Bench:
    def __init__(self, directory: Path, names: int) -> None:
        self.directory, self.names = directory, names
        zone_generator.write(directory / "bench.zone", names)
        seconds([*ROOTWARD, "keygen", ORIGIN, "--keys", "keys"], directory)

    def time(self, command: Command) -> float:
        return seconds(command, self.directory)

    def our_signer(self, denial: str, file: str = "bench.zone") -> Command:
        return [*ROOTWARD, "sign", file, f"--{denial}", "--no-verify", "--jobs", CORES, "--output", f"{denial}.signed"]

    def sign(self, denial: str) -> float:
        (self.directory / f"{denial}.signed").unlink(missing_ok=True)
        return self.time(self.our_signer(denial))

    def sign_and_verify(self) -> float:
        """The default command, which verifies what it has signed."""
        (self.directory / "default.signed").unlink(missing_ok=True)
        return self.time([*ROOTWARD, "sign", "bench.zone", "--nsec", "--output", "default.signed"])

    def sign_again(self) -> float:
        edit = f"edit{time.time_ns()} IN A 192.0.2.9\n"
        (self.directory / "edited.zone").write_text((self.directory / "bench.zone").read_text() + edit)
        return self.time(self.our_signer("nsec", "edited.zone"))

    def bind_signer(self, denial: str) -> Command:
        hashed = ["-3", "-", "-H", 0] if denial == "nsec3" else []
        files = ["-K", "keys", "-o", ORIGIN, "-f", "bind.signed", "bench.zone"]
        return [peer("dnssec-signzone"), "-P", "-n", CORES, "-S", "-z", *hashed, *files]

    def knot_signer(self, denial: str) -> Command:
        switch = "on" if denial == "nsec3" else "off"
        config = _KNOT.format(directory=self.directory, name=denial, cores=CORES, nsec3=switch, origin=ORIGIN)
        (self.directory / f"{denial}.conf").write_text(config)
        (self.directory / f"knot-{denial}").mkdir()
        return [peer("kzonesign"), "-c", f"{denial}.conf", "-o", f"knot-{denial}", ORIGIN]

    def sign_megabytes(self) -> float:
        (self.directory / "nsec.signed").unlink(missing_ok=True)
        return peak_megabytes(self.our_signer("nsec"), self.directory)

    def floor(self, operation: str) -> float:
        """The bare operations, as many as the NSEC zone has signatures."""
        count = (self.directory / "nsec.signed").read_bytes().count(b"\tRRSIG\t")
        with ProcessPoolExecutor(CORES) as pool:
            return max(pool.map(_repeat, [operation] * CORES, [count // CORES] * CORES))


def _repeat(operation: str, count: int) -> float:
    key, scheme, data = ec.generate_private_key(ec.SECP256R1()), ec.ECDSA(hashes.SHA256()), bytes(80)
    call = (
        partial(key.sign, data)
        if operation == "sign"
        else partial(key.public_key().verify, key.sign(data, scheme), data)
    )
    start = time.perf_counter()
    for _ in range(count):
        call(scheme)
    return time.perf_counter() - start


def times(bench: Bench, rounds: int) -> dict[str, float]:
    jobs = {}
    for denial in ("nsec3", "nsec"):
        jobs[f"sign {denial}"] = partial(bench.sign, denial)
        jobs[f"kzonesign {denial}"] = partial(bench.time, bench.knot_signer(denial))
        jobs[f"dnssec-signzone {denial}"] = partial(bench.time, bench.bind_signer(denial))
    verifying_bind_signer = [word for word in bench.bind_signer("nsec") if word != "-P"]
    jobs |= {
        "sign again": bench.sign_again,  # Before any other signing, which would replace the receipt for its output.
        "default sign": bench.sign_and_verify,
        "default dnssec-signzone": partial(bench.time, verifying_bind_signer),
        "sign floor": partial(bench.floor, "sign"),
        "verify": partial(bench.time, [*ROOTWARD, "verify", "nsec.signed", "--jobs", CORES]),
        "dnssec-verify": partial(bench.time, [peer("dnssec-verify"), "-z", "-o", ORIGIN, "nsec.signed"]),
        "kzonecheck": partial(bench.time, [peer("kzonecheck"), "-d", "on", "-o", ORIGIN, "nsec.signed"]),
        "verify floor": partial(bench.floor, "verify"),
    }
    starts = {
        "help": partial(bench.time, [*ROOTWARD, "--help"]),
        "import typer": partial(bench.time, [sys.executable, "-c", "import typer"]),
    }
    return medians(jobs, rounds) | medians(starts, 5 * rounds)


def compare(bench: Bench, rounds: int) -> tuple[list[list[str]], float, float]:
    took, signers = times(bench, rounds), ("kzonesign", "dnssec-signzone")
    ours, binds = bench.sign_megabytes(), peak_megabytes(bench.bind_signer("nsec"), bench.directory)
    rows = [
        row("`sign`, which verifies too", took["default sign"], {"dnssec-signzone": took["default dnssec-signzone"]}),
        row("The same", took["default sign"], {"kzonesign": took["kzonesign nsec"]}),
        *(
            row(
                f"`sign --no-verify`, {denial.upper()}",
                took[f"sign {denial}"],
                {s: took[f"{s} {denial}"] for s in signers},
            )
            for denial in ("nsec", "nsec3")
        ),
        row("`verify`", took["verify"], {name: took[name] for name in ("dnssec-verify", "kzonecheck")}),
        row("`sign --no-verify` again after one edit", took["sign again"], {"the first run": took["sign nsec"]}),
        row("Peak memory of `sign`", ours, {"dnssec-signzone": binds}, "MB"),
        row("Floor: the bare signing", took["sign floor"], {"our `sign`": took["sign nsec"]}),
        row("Floor: the bare verifying", took["verify floor"], {"our `verify`": took["verify"]}),
        row("`rootward --help`", took["help"], {"`import typer`": took["import typer"]}),
    ]
    return rows, took["sign nsec"], ours


def main() -> None:
    arguments = zone_arguments(__doc__)
    compile_rootward()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    with tempfile.TemporaryDirectory() as directory:
        rows, took, size = compare(Bench(Path(directory), arguments.names), arguments.rounds)
        if not arguments.no_large:
            shutil.rmtree(directory)
            os.mkdir(directory)
            large, label = Bench(Path(directory), 10 * arguments.names), f"{arguments.names:,} names"
            rows.append(row(f"`sign --no-verify`, {large.names:,} names (one run)", large.sign("nsec"), {label: took}))
            rows.append(row(f"Peak memory, {large.names:,} names", large.sign_megabytes(), {label: size}, "MB"))
    print_table(["Job", "Rootward", "Beside", "Ratio"], rows)


if __name__ == "__main__":
    main()
