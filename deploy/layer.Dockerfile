# Puts the runner's code and the driver's files on an image built earlier. It needs no network.
ARG BASE_IMAGE
FROM ${BASE_IMAGE}

# Compose chooses each container's user, and the switch has to be root.
USER root
ENV PYTHONPATH=/opt/raftlab/lib:${PYTHONPATH:-/opt/raftlab/lib} \
    XDG_CACHE_HOME=${XDG_CACHE_HOME:-/opt/raftlab/cache}
# A module that is gone from our packages must go. What else the image has there stays.
RUN rm -rf /opt/raftlab/lib/raftlab_records /opt/raftlab/lib/raftlab_testbed \
    /opt/raftlab/lib/raftlab_watchdog
COPY cache ${XDG_CACHE_HOME}/raftlab
COPY lib /opt/raftlab/lib
# The imports show now, and not in the middle of a run, if the image lacks a library.
RUN python -m compileall -q -f /opt/raftlab/lib && \
    chmod -R a+rX /opt/raftlab/lib && \
    find "${XDG_CACHE_HOME}/raftlab" ! -perm -o=r -exec chmod a+rX {} + && \
    python -c "import raftlab_testbed.host.container, raftlab_testbed.network.switch, \
raftlab_testbed.agent.pysyncobj_store, raftlab_watchdog.__main__"

ARG CODE
LABEL raftlab.code=${CODE}
