#!/usr/bin/env bash
# Table 1: the four non-dimensional parameters.
source "$(dirname "$0")/runs.sh" "$@"

closed_loop 0
figure table1
