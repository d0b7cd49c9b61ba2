# Sourced by runs.sh.

# discard_stale FOLDER NAME PATTERNS SOURCES...: delete the folder's files that match a pattern, unless the
# sources are as they were when it was last called with that name.
discard_stale() {
    local stamp="$1/.$2" patterns pattern code
    code="$(find "${@:4}" -type f \( -name '*.py' -o -name '*.sh' -o -name '*.toml' \) -exec cksum {} + | sort | cksum)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$code" ]; then
        read -ra patterns <<<"$3"
        for pattern in "${patterns[@]}"; do find "$1" -mindepth 1 -maxdepth 1 -name "$pattern" ! -name '.*' -exec rm -r {} +; done
        echo "$code" >"$stamp"
    fi
}
