#!/usr/bin/env bash
# For `make test-windows`: installs this checkout in Python for Windows, and runs pytest there under Wine.
# Usage: tests/windows.sh FOLDER [pytest's arguments]. FOLDER keeps the Wine prefix and that Python between runs.
set -euo pipefail
for program in wine micromamba; do
    command -v $program > /dev/null || { echo "$program is needed, but is not on the PATH" >&2; exit 1; }
done
folder=$(realpath -m "$1") && shift
cd "$(dirname "$0")/.."
host=${PYTHON:-python3} python=$folder/python

# Wine's own C runtime lacks functions that NumPy calls, so Microsoft's is used, which comes with Python. Wine's
# debugger is off, for after a crash it would wait for ever.
export WINEPREFIX=$folder/prefix WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml,winedbg.exe="
export WINEPATH="Z:$python;Z:$python/Library/bin;Z:$python/Scripts"
# Python runs as a user has it. Without stored bytecode every process would take several times as long to start.
unset PYTHONPATH PYTHONUTF8 PYTHONIOENCODING PYTHONDONTWRITEBYTECODE

# Python cannot start on the handles that Wine makes of a terminal or a file, so it gets pipes.
windows() { true | wine "$python/python.exe" "$@" 2>&1 | cat; }

if [ ! -e "$python/ready" ]; then
    rm -rf "$python"
    CONDA_OVERRIDE_WIN=10 micromamba create --quiet --yes --prefix "$python" --platform win-64 \
        --override-channels --channel conda-forge python=3.12
    rm -rf "$python/lib"                                   # pip, laid out for Linux, whose folder would hide Lib
    mv "$python/DLLs/_wmi.pyd" "$python/DLLs/_wmi.unused"  # Wine cannot answer its queries
    echo "import _winapi; del _winapi.CopyFile2" > "$python/Lib/site-packages/wine.pth"  # Wine 8 lacks it
    wine winecfg -v win10
    touch "$python/ready"
fi

wanted=$("$host" -c 'import tomllib
settings = tomllib.load(open("pyproject.toml", "rb"))
print(*settings["project"]["dependencies"], *settings["build-system"]["requires"], sep="\n")')
if [ "$wanted" != "$(cat "$python/ready")" ]; then
    # This pip reads the wheels' conditions as for Linux, so what they need only on Windows is named too.
    "$host" -m pip install --quiet --upgrade --no-compile --target "$python/Lib/site-packages" \
        --platform win_amd64 --python-version 3.12 --only-binary :all: \
        --requirement <(echo "$wanted") pip pytest colorama
    echo "$wanted" > "$python/ready"
fi

windows -m pip install --quiet --no-index --no-build-isolation --no-deps --force-reinstall .
windows -m pytest -p no:cacheprovider "$@"
