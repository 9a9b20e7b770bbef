import io.atomix.cluster.Node;
import io.atomix.cluster.discovery.BootstrapDiscoveryProvider;
import io.atomix.core.Atomix;
import io.atomix.core.AtomixBuilder;
import io.atomix.core.map.AsyncAtomicMap;
import io.atomix.primitive.Recovery;
import io.atomix.protocols.raft.MultiRaftProtocol;
import io.atomix.protocols.raft.impl.RaftContext;
import io.atomix.protocols.raft.partition.RaftPartitionGroup;
import io.atomix.storage.StorageLevel;
import io.atomix.utils.net.Address;
import io.atomix.utils.time.Versioned;
import java.io.File;
import java.net.InetSocketAddress;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Set;

/**
 * A member of an Atomix 3.1 cluster, set up as ONOS does it. A front that is not among the peers is
 * a client of that cluster, as an ONOS controller is, and only such a one takes writes and reads.
 */
public final class AtomixFront extends Front {
    private static final String DATA_GROUP = "raft";

    private Atomix atomix;
    private AsyncAtomicMap<String, String> map;
    private volatile boolean started;

    public static void main(String[] words) throws Exception {
        exitIfThisThreadFails();
        Map<String, String> given = pairs(words);
        File folder = new File(given.get("folder"));
        useOwnHostsFile(folder);
        Map<String, String> peers = pairs(given.get("peers").split(","));
        List<Node> nodes = new ArrayList<>();
        peers.forEach((id, at) ->
                nodes.add(Node.builder().withId(id).withAddress(Address.from(at)).build()));
        InetSocketAddress listen = socketAddress(given.get("listen"));
        AtomixBuilder builder = Atomix.builder()
                .withClusterId("onos")
                .withMemberId(given.get("name"))
                .withAddress(Address.from(given.get("address")))
                .withMessagingInterface(listen.getHostString()) // or it would listen on all
                .withMessagingPort(listen.getPort())
                .withMembershipProvider(BootstrapDiscoveryProvider.builder().withNodes(nodes).build())
                .withShutdownHookEnabled();

        AtomixFront front = new AtomixFront();
        if (peers.containsKey(given.get("name"))) {
            front.atomix = builder.withManagementGroup(group("system", peers.keySet(), folder))
                    .withPartitionGroups(group(DATA_GROUP, peers.keySet(), folder))
                    .build();
            front.serve(given.get("http")); // a member votes long before its start is complete
            front.atomix.start().join();
        } else {
            front.atomix = builder.build();
            front.atomix.start().join();
            var protocol = MultiRaftProtocol.builder(DATA_GROUP)
                    .withRecoveryStrategy(Recovery.RECOVER).withMaxRetries(5).build();
            front.map = front.atomix.<String, String>atomicMapBuilder("raftlab")
                    .withProtocol(protocol).build().async();
            front.serve(given.get("http"));
        }
        front.started = true;
    }

    /** Atomix asks for the name of every sender's address, which would be a query of the DNS. */
    private static void useOwnHostsFile(File folder) throws Exception {
        Path hosts = new File(folder, "hosts").toPath();
        String own = Files.readString(Path.of("/proc/sys/kernel/hostname")).strip();
        Files.writeString(hosts, "127.0.0.1 localhost " + own + "\n");
        System.setProperty("jdk.net.hosts.file", hosts.toString());
    }

    /** One partition on all members, so that the cluster has one leader to measure. */
    private static RaftPartitionGroup group(String name, Set<String> members, File folder) {
        return RaftPartitionGroup.builder(name)
                .withNumPartitions(1)
                .withPartitionSize(members.size())
                .withMembers(members)
                .withStorageLevel(StorageLevel.MAPPED)
                .withDataDirectory(new File(folder, name))
                .build();
    }

    @Override
    void put(String key, String value) throws Exception {
        map().put(key, value).get();
    }

    @Override
    String get(String key) throws Exception {
        return Versioned.valueOrNull(map().get(key).get());
    }

    private AsyncAtomicMap<String, String> map() throws NotApplied {
        if (map == null) {
            throw new NotApplied("a member has no map");
        }
        return map;
    }

    @Override
    String status() throws Exception {
        var group = atomix.getPartitionService().getPartitionGroup(DATA_GROUP);
        Object partitionServer = field(group.getPartitions().iterator().next(), "server");
        RaftContext raft = (RaftContext) field(field(partitionServer, "server"), "context");
        boolean hasLeader = started && raft.getLeader() != null;
        return status(
                raft.getRole(), raft.getTerm(), hasLeader, raft.getCommitIndex(), raft.getLastApplied());
    }
}
