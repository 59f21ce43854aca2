#!/bin/sh
# Run a command so that its ROS traffic stays on this machine: in a network of its own where that
# is allowed, and with discovery on localhost in any case.
if [ "${ROS_DISTRO:-}" = humble ]; then
    export ROS_LOCALHOST_ONLY=1
else
    export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
fi
unset ROS_STATIC_PEERS ROS_DISCOVERY_SERVER

prepare='ip link set lo up && mount -t tmpfs tmpfs /dev/shm'
if unshare --net --mount sh -c "$prepare" 2>/dev/null; then
    exec unshare --net --mount sh -c "$prepare"' && exec "$@"' sh "$@"
fi
exec "$@"
