"""grub.cfg: the image's own if it was written by hand, or else what `update-grub` would boot."""

import os
import re
import shlex

from imaginator.errors import ExportError
from imaginator.export.disks.boot import BootIds, first_file, kernels_of
from imaginator.export.disks.grub_defaults import read_defaults
from imaginator.export.disks.tools import Tools
from imaginator.export.request import ExportedImage
from imaginator.image.editor import TreeEditor
from imaginator.image.tree import Tree
from imaginator.quoting import quoted

_HEADER = "# Came with the disk. update-grub replaces it."
# By grub-mkconfig, by the Go imaginator's tools, or by us. Each was made for another disk.
_GENERATED = re.compile(rb"### BEGIN /etc/grub\.d/|# Generated from simple template|" + _HEADER.encode())
_NAMES_A_PARTITION = r"(?:PART)?(?:UUID|LABEL)=.*|/dev/(?!nfs|ram|root|gpt-auto-root).*"
_IS_THE_ROOT = (
    r"(?:PART)?LABEL=root|/dev/(?:disk/by-(?:part)?label/root|(?:[shv]|xv)d[a-z]2|\w+[0-9]p2)|.*\$.*"
)
_FOLLOWED = (
    *("GRUB_CMDLINE_LINUX", "GRUB_CMDLINE_LINUX_DEFAULT", "GRUB_TIMEOUT", "GRUB_TIMEOUT_STYLE"),
    *("GRUB_TERMINAL", "GRUB_TERMINAL_INPUT", "GRUB_TERMINAL_OUTPUT", "GRUB_SERIAL_COMMAND"),
)
_LEADS_ON = r"linux|multiboot|chainloader|configfile|source|blscfg|(?m:^\s*\.\s)"
_ROOT_HINT = "the root is the second GPT partition: write root=LABEL=root"


def is_hand_written(menu: bytes) -> bool:
    return bool(re.search(rb"(?m)^\s*[^#\s]", menu)) and not _GENERATED.search(menu)


def put(editor: TreeEditor, image: ExportedImage, folder: str, ids: BootIds) -> list[str]:
    """Returns warnings."""
    if is_hand_written(menu := image.tree.read(f"{folder}/grub.cfg".encode()) or b""):
        if fault := _fault_of_menu(image.tree, os.fsdecode(menu)):
            raise ExportError(
                f"{folder}/grub.cfg of {image.record.name} cannot boot this disk: {fault}",
                hint=f"{_ROOT_HINT}, and no `set root`; or drop the file, and the disk gets a new menu",
            )
        return []
    tree = editor.finish()
    values, unsure = read_defaults(tree)
    arguments = _arguments(values, image.record.name)
    lines = [_HEADER, "insmod gzio", "insmod all_video", *_settings(values)]
    for kernel in reversed(kernels_of(tree)):
        lines += [
            f"menuentry 'Linux {kernel.version}' --unrestricted {{",
            f"  linux {kernel.path} root=PARTUUID={ids.root_partition} {arguments}",
            *[f"  initrd {kernel.initrd_path}"] * bool(kernel.initrd),
            "}",
        ]
    # People keep their own entries and GRUB's password in these two.
    lines.append(os.fsdecode(tree.read(b"/etc/grub.d/40_custom") or b"").partition("exec tail -n +3 $0\n")[2])
    lines.append("if [ -f $prefix/custom.cfg ]; then source $prefix/custom.cfg; fi\n")
    editor.put_content(editor.make_way(f"{folder}/grub.cfg".encode()), os.fsencode("\n".join(lines)), 0o600)
    warnings = [
        f"{unsure[name]} of {image.record.name} needs a shell to set {name.replace('*', 'its values')}, "
        "so that counts only after the machine's first update-grub"
        for name in (*_FOLLOWED, "*")
        if name in unsure
    ]
    if values.get("GRUB_DEFAULT", "") not in ("", "0", "saved"):
        warnings.append(
            f"{image.record.name} boots its newest kernel, not GRUB_DEFAULT, until update-grub runs"
        )
    return warnings


def check_syntax(tools: Tools, menu: bytes, image: str) -> None:
    try:
        tools.run("grub-script-check", text=menu.decode(errors="replace").replace("\r", ""))
    except ExportError as error:
        raise ExportError(
            f"GRUB cannot read the menu of {image}: {error.message}",
            hint="correct its grub.cfg, or else /etc/default/grub or /etc/grub.d/40_custom",
        ) from error


def _arguments(values: dict[str, str], image: str) -> str:
    """As GRUB's script has them, which is how people write them in these variables."""
    text = " ".join(values.get(f"GRUB_CMDLINE_LINUX{end}", "") for end in ("", "_DEFAULT"))
    text, where = text.replace("\n", " ").strip(), f"the kernel arguments in /etc/default/grub of {image}"
    try:
        root = _foreign_root(shlex.split(text))
    except ValueError as error:
        raise ExportError(f"{where} cannot be read: {str(error).lower()}") from None
    if root:
        raise ExportError(
            f"{where} name the root {quoted(root)}, which is not on this disk", "remove root= there"
        )
    return text


def _settings(values: dict[str, str]) -> list[str]:
    lines: list[str] = []
    terminals = {
        way: (values.get("GRUB_TERMINAL") or values.get(f"GRUB_TERMINAL_{way.upper()}", "")).split()
        for way in ("input", "output")
    }
    for way, names in terminals.items():
        if "serial" in names:
            lines += [] if lines else [values.get("GRUB_SERIAL_COMMAND") or "serial"]
            lines.append(f"terminal_{way} serial{' console' * (len(names) > 1)}")
    if (style := values.get("GRUB_TIMEOUT_STYLE")) in ("hidden", "countdown"):
        lines.append(f"set timeout_style={style}")
    timeout = values.get("GRUB_TIMEOUT", "")
    return [*lines, f"set timeout={timeout if re.fullmatch('-?[0-9]+', timeout) else 5}"]


def _foreign_root(arguments: list[str]) -> str | None:
    root = next((it.removeprefix("root=") for it in reversed(arguments) if it.startswith("root=")), "")
    return root if re.fullmatch(_NAMES_A_PARTITION, root) and not re.fullmatch(_IS_THE_ROOT, root) else None


def _fault_of_menu(tree: Tree, menu: str) -> str | None:
    """Only what is sure to fail. One entry that may boot is enough."""
    plain = re.sub(r"(?m)(?:^|\s)#.*|['\"]", "", menu.replace("\\\n", ""))
    commands = [words for line in re.split(r"[\n;]|\s[{}](?=\s|$)", plain) if (words := line.split())]
    places = re.findall(r"\bset\s+root=\(?(hd[0-9]+,\w+)", plain)
    if places and not any(re.search(",(gpt)?2$", it) for it in places) and not re.search(r"\bsearch", plain):
        return f"it looks for its files on {quoted(places[0])}"
    if not re.search(_LEADS_ON, plain):
        return "it loads no kernel"
    faults = []
    for command, *arguments in commands:
        if re.fullmatch("(linux|initrd)(16|efi)?", command) and arguments:
            fault = None
            if re.fullmatch("/[^$]*", arguments[0]) and not first_file(tree, os.fsencode(arguments[0])):
                fault = f"the image has no {quoted(arguments[0])}"
            elif root := _foreign_root(arguments):
                fault = f"it names the root {quoted(root)}"
            if command.startswith("linux"):
                faults.append(fault)
            elif faults:
                faults[-1] = faults[-1] or fault
    return faults[0] if faults and all(faults) else None
