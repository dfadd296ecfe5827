#!/bin/sh
# Usage: split.sh CENTS PEOPLE
# Splits a bill, and prints each person's share in cents.
total=$1
people=$2

person=1
while [ "$person" -le "$people" ]; do
    share=$((total / people))
    echo "$share"
    person=$((person + 1))
done
