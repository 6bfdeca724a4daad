#!/bin/sh
# Builds a template in which a web service and PostgreSQL are already up, and forks the running stack into three.
set -eu

mitos template build --name notes --compose "$(dirname "$0")/compose.yaml"
parent=$(mitos sandbox create --template notes)
mitos sandbox exec "$parent" curl -s -d 'written before the fork' localhost:8000

number=0
for child in $(mitos sandbox fork "$parent" --replicas 3); do
  number=$((number + 1))
  echo "Child $number:"
  mitos sandbox exec "$child" curl -s -d "written by child $number" localhost:8000
  mitos sandbox terminate "$child"
done

echo "The parent:"
mitos sandbox exec "$parent" curl -s localhost:8000
mitos sandbox terminate "$parent"
