#!/usr/bin/env bash
# Build into the virtual environment VENV each message package whose types its Python lacks.
# The definitions in messages/ have the fields of the real packages in the same order, which is
# all that counts on the wire. Needs cmake, make and a C++ compiler.
set -euo pipefail

venv=$(realpath "${1:?usage: build_messages.sh VENV}")
definitions=$(dirname "$(realpath "$0")")/messages
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export AMENT_PREFIX_PATH=$venv${AMENT_PREFIX_PATH:+:$AMENT_PREFIX_PATH}

build() {
    cmake -S "$work/$1" -B "$work/build/$1" -DBUILD_TESTING=OFF \
        -DCMAKE_PREFIX_PATH="${AMENT_PREFIX_PATH//:/;}" -DCMAKE_INSTALL_PREFIX="$venv" \
        -DPYTHON_INSTALL_DIR="$(realpath --relative-to="$venv" "$venv"/lib/python3*/site-packages)" \
        -DPython3_EXECUTABLE="$venv/bin/python" -DPYTHON_EXECUTABLE="$venv/bin/python" &&
        cmake --build "$work/build/$1" --parallel "$(nproc)" --target install
}

for folder in "$definitions"/*/; do
    name=$(basename "$folder")
    types=$(basename --suffix .msg "$folder"/msg/*.msg | paste -sd,)
    "$venv/bin/python" -c "from $name.msg import $types" 2>/dev/null && continue
    echo "Building $name" >&2
    cp -r "$folder" "$work/$name"
    cp "$definitions/CMakeLists.txt" "$work/$name"
    cat >"$work/$name/package.xml" <<XML
<package format="3">
  <name>$name</name><version>0.0.0</version><description>Stands in for $name</description>
  $(grep -E '<(maintainer|license)' "$definitions/../../package.xml")
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
XML
    build "$name" >"$work/log" 2>&1 || { tail -n 40 "$work/log" >&2; exit 1; }
done
