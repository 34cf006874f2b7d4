"""Which CPU to compile for, and whether this process may run the result.

LLVM ends the whole process on a CPU that it cannot compile for. So a name from the user is first tried in a child,
which runs this file as a script. For that reason the file imports nothing else of perk.
"""

import os
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

_TRIAL_SECONDS = 60
"""Ends a child that hangs. With much less, a busy node with a slow file system would lose its kernel."""
_TRIAL = """
define <16 x float> @trial(<16 x float> %a, <16 x float> %b, <16 x i32> %bits) {
  %product = fmul contract <16 x float> %a, %b
  %sum = fadd contract <16 x float> %product, %b
  %shifted = ashr <16 x i32> %bits, %bits
  %whole = sitofp <16 x i32> %shifted to <16 x float>
  %less = fcmp olt <16 x float> %a, %b
  %result = select <16 x i1> %less, <16 x float> %sum, <16 x float> %whole
  ret <16 x float> %result
}
"""
"""The kinds of vector arithmetic in a kernel whose instructions differ from one CPU to the next."""


class NoMachineCode(Exception):
    """No kernel can run in this process. The message says why, as a clause that can follow "since"."""


@dataclass(frozen=True)
class Target:
    """A kind of CPU, as LLVM names it."""

    triple: str
    cpu: str
    features: str = ""
    width: int = 16
    """Voxels at a time. 16 lanes fill one AVX-512 register, and keep two of AVX2 busy."""


def machine_for(target: Target) -> Any:
    """LLVM's code generator for a target."""
    import llvmlite.binding as llvm

    if target.triple == llvm.get_process_triple():
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    else:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple).create_target_machine(target.cpu, target.features, opt=2, jit=True)


def require_executable_memory() -> None:
    """Raise `NoMachineCode` where the system forbids it. LLVM would compile all the same, and the call would crash."""
    import llvmlite.binding as llvm

    try:
        llvm.check_jit_execution()
    except OSError as error:
        raise NoMachineCode(
            "this system forbids new machine code, as systemd's MemoryDenyWriteExecute and SELinux's deny_execmem do"
        ) from error


def _features_make_a_difference(target: Target) -> bool:
    """Whether the CPU gets other code once `target.features` are applied. This may end the process."""
    import llvmlite.binding as llvm

    plain = machine_for(replace(target, features="")).emit_assembly(llvm.parse_assembly(_TRIAL))
    return plain != machine_for(target).emit_assembly(llvm.parse_assembly(_TRIAL))


@cache
def _fault_of(target: Target) -> str | None:
    """What a child process finds wrong with a target whose `features` turn off all that this machine lacks."""
    command = [sys.executable, "-P", __file__, target.triple, target.cpu, target.features]
    try:
        child = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_TRIAL_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"could not be tried ({type(error).__name__})"
    # LLVM only prints that a name is unknown, and takes "help" as a request for its list. It may then abort.
    unknown = "not a recognized processor" in child.stderr or "Available CPUs" in child.stderr
    if unknown or "LLVM ERROR" in child.stderr:
        return f"is no CPU that LLVM knows for {target.triple}"
    if child.returncode:
        return f"could not be tried (exit code {child.returncode})"
    if child.stdout.split()[-1:] != ["same"]:
        return "has instructions that this machine lacks"
    return None


def _host_features() -> dict[str, bool] | None:
    """Which features this machine has and lacks, or None where LLVM cannot tell."""
    import llvmlite.binding as llvm

    try:
        return dict(llvm.get_host_cpu_features())
    except RuntimeError:
        return None


def _named_target(triple: str, cpu: str, features: dict[str, bool] | None) -> Target:
    """The CPU that PERK_CPU names. All that this machine lacks is turned off, even what the trial does not show."""
    if features is None:
        raise NoMachineCode(f"LLVM cannot tell whether this machine runs code for PERK_CPU={cpu}; unset it")
    if triple.startswith(("aarch64", "arm64")):  # there LLVM may list only what is present
        features = {"sve": False} | features
    target = Target(triple, cpu, ",".join(f"-{name}" for name in sorted(features) if not features[name]))
    fault = _fault_of(target)
    if fault:
        raise NoMachineCode(f"PERK_CPU={cpu} {fault}; unset it, or name this machine's CPU or an older one")
    return target


def host() -> Target:
    """This machine's CPU or, if PERK_CPU names an older one such as haswell, that.

    It needs llvmlite, and raises `NoMachineCode` for a name that cannot serve here.
    """
    import llvmlite.binding as llvm

    triple, features = llvm.get_process_triple(), _host_features()
    named = os.environ.get("PERK_CPU", "").strip()
    if named:
        return _named_target(triple, named, features)
    if features is None:
        return Target(triple, "generic")
    return Target(triple, llvm.get_host_cpu_name(), llvm.FeatureMap(features).flatten())


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # an abort is an answer, and should leave no core file
    print("different" if _features_make_a_difference(Target(sys.argv[1], sys.argv[2], sys.argv[3])) else "same")
