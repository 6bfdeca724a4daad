"""Writes this machine's Python, its standard library and the shared libraries that it loads as an image layer."""

import glob
import os
import re
import subprocess
import sys
import sysconfig
import tarfile

UNUSED = re.compile(r"/(test|idlelib|ensurepip|tkinter|lib2to3|pydoc_data|site-packages|config-[^/]*)$|\.opt-\d\.pyc$")

python, stdlib = os.path.realpath(sys.executable), sysconfig.get_path("stdlib")
programs = [python, *glob.glob(f"{stdlib}/lib-dynload/*.so")]
libraries = set(re.findall(r"(/\S+) \(0x", subprocess.run(["ldd", *programs], capture_output=True, text=True).stdout))


def keep(member):
    if UNUSED.search(member.name):
        return None
    member.mtime = int(member.mtime)
    return member


with tarfile.open(fileobj=sys.stdout.buffer, mode="w|", dereference=True) as layer:
    for path in [python, stdlib, *sorted(libraries)]:
        if os.path.exists(path):
            layer.add(path, filter=keep)
    if python != "/usr/local/bin/python":
        link = tarfile.TarInfo("usr/local/bin/python")
        link.type, link.linkname = tarfile.SYMTYPE, python
        layer.addfile(link)
