"""Streams as people write them, and the Dockerfiles of a careful author: each has its `COPY` last."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from scripts.benchmarks.workload import BOOTSTRAP, Files, apt_script, stream

SITE, WEB, KERNEL, VENV, VENDORED = "site", "web", "kernel", "venv", "vendored"
MOTD, PAGE = "etc/motd", "var/www/html/index.html"
VENDOR_PACKAGE = "vendor-library"
TEN_APPS = {
    f"with-{name}": name
    for name in ("bc", "file", "htop", "jq", "less", "make", "nano", "rsync", "tree", "zip")
}


class Definition(NamedTuple):
    source: str
    packages: tuple[str, ...] = ()
    scripts: tuple[str, ...] = ()
    files: Mapping[str, str] = {}
    apt_source: str = ""


def ordinary_streams(vendor_url: str) -> dict[str, Definition]:
    locale = "sed -i 's/^# en_US.UTF-8/en_US.UTF-8/' /etc/locale.gen\nlocale-gen\necho root:bench | chpasswd"
    return {
        SITE: Definition(
            BOOTSTRAP,
            ("ca-certificates", "locales", "openssh-server", "sudo"),
            (locale, "apt-get install -y --no-install-recommends curl rsync"),
            {MOTD: "Welcome\n"},
        ),
        WEB: Definition(SITE, ("nginx", "php-fpm"), files={PAGE: "<p>Hello</p>\n"}),
        KERNEL: Definition(
            BOOTSTRAP, scripts=("apt-get install -y --no-install-recommends linux-image-cloud-$ARCH",)
        ),
        VENV: Definition(BOOTSTRAP, ("python3-venv",), ("python3 -m venv /opt/app",)),
        VENDORED: Definition(BOOTSTRAP, (VENDOR_PACKAGE,), apt_source=f"deb [trusted=yes] {vendor_url} ./"),
        **{name: Definition(VENDORED, (package,), files={PAGE: name}) for name, package in TEN_APPS.items()},
    }


def manifests(streams: Mapping[str, Definition]) -> Files:
    written: dict[str, str] = {}
    for name, it in streams.items():
        files = {f"files/{path}": text for path, text in it.files.items()}
        files |= {f"scripts/{10 * n}": f"#!/bin/sh -e\n{text}\n" for n, text in enumerate(it.scripts, 1)}
        files |= {"package-list": "\n".join(it.packages)} if it.packages else {}
        files |= {"files/etc/apt/sources.list.d/vendor.list": it.apt_source} if it.apt_source else {}
        written |= stream(name, it.source, files)
    return written


def contexts(streams: Mapping[str, Definition], tags: Mapping[str, str]) -> Files:
    written = {}
    for name, it in streams.items():
        source = f"echo '{it.apt_source}' > /etc/apt/sources.list.d/vendor.list\n" if it.apt_source else ""
        commands = (
            [source + apt_script(f"$apt dist-upgrade\n$apt install {' '.join(it.packages)}")]
            if it.packages
            else []
        )
        for text in it.scripts:
            is_install = text.startswith("apt-get")
            commands.append(
                apt_script(text.replace("apt-get", "ARCH=$(dpkg --print-architecture)\n$apt"))
                if is_install
                else text
            )
        lines = [
            f"FROM {tags[it.source]}",
            *(f"RUN {json.dumps(['/bin/sh', '-ec', text])}" for text in commands),
        ]
        written[f"{name}/Dockerfile"] = "\n".join([*lines, *["COPY files/ /"] * bool(it.files)]) + "\n"
        written |= {f"{name}/files/{path}": text for path, text in it.files.items()}
    return written
