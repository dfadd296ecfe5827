#!/bin/sh
tr ' ' '\n' <"$1" | uniq -c | awk '{ print $1, $2 }'
