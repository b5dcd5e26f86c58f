# Sourced by the other scripts. `use_environment EXTRAS` activates the project's virtual environment (.venv,
# or $STREAMINFER_VENV), first installing the checkout and those extras if pyproject.toml has changed.
use_environment() {
    local root venv extra missing=""
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    venv=${STREAMINFER_VENV:-$root/.venv}
    [ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
    for extra in base ${1//,/ }; do
        cmp -s "$root/pyproject.toml" "$venv/installed-$extra" || missing=yes
    done
    if [ -n "$missing" ]; then
        echo "Installing streaminfer in $venv ..." >&2
        "$venv/bin/python" -m pip install --quiet --no-compile --editable "$root${1:+[$1]}" >&2
        for extra in base ${1//,/ }; do
            cp "$root/pyproject.toml" "$venv/installed-$extra"
        done
    fi
    export PATH="$venv/bin:$PATH"
}
