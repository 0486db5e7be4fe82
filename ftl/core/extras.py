"""How to add an optional dependency to the installation that is running."""

import os
import re
import shlex
import shutil
import sys
from importlib import metadata, util

_CONTAINER_SIGNS = ("/.dockerenv", "/run/.containerenv")
#: What pip put there would break the package's next upgrade.
_DEBIAN_HOME = "/usr/lib/nbdseq"


def install_hint(extra: str) -> str:
    """Names the extra's own packages: no registry has nbdseq, and its source may be gone."""
    if sys.prefix == _DEBIAN_HOME:
        return f"the Debian package lacks it, so install a checkout with: pip install '.[{extra}]'"
    marker = re.compile(rf"""extra == ['"]{extra}['"]""")
    requirements = (line.partition(";") for line in metadata.requires("nbdseq") or ())
    packages = [name.strip() for name, _, condition in requirements if marker.search(condition)]
    python = shlex.quote(sys.executable)
    command = f"{python} -m pip install {shlex.join(packages)}"
    if not util.find_spec("pip"):
        if shutil.which("uv"):
            command = f"uv pip install --python {python} {shlex.join(packages)}"
        elif any(map(os.path.exists, _CONTAINER_SIGNS)) and not os.access(sys.prefix, os.W_OK):
            return f"build the image with --build-arg 'EXTRAS=[{extra}]'"
        else:
            command = f"{python} -m ensurepip && {command}"
    # Outside a virtual environment, pip falls back to the user's own folder.
    if sys.prefix != sys.base_prefix and not os.access(sys.prefix, os.W_OK):
        return f"as the owner of {sys.prefix}, install it with: {command}"
    return f"install it with: {command}"
