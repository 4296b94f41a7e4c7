#!/usr/bin/env bash
# Usage: .ci/manual-links.sh FOLDER
# Fails if a page of the manual that is installed there links to a file that is not.
source .ci/lib.sh

cd "$1" || exit
grep -oP '\]\(\K[^)#:]+(?=[)#])' README.md docs/*.md | while IFS=: read -r page link; do
    [[ -e $(dirname "$page")/$link ]] || { echo "$page links to $link, which is not in $1" >&2; exit 1; }
done
