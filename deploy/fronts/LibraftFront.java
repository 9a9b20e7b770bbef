import com.fasterxml.jackson.databind.ObjectMapper;
import io.libraft.Command;
import io.libraft.Committed;
import io.libraft.CommittedCommand;
import io.libraft.NotLeaderException;
import io.libraft.RaftListener;
import io.libraft.SnapshotWriter;
import io.libraft.agent.RaftAgent;
import io.libraft.algorithm.Store;
import java.io.File;
import java.nio.charset.StandardCharsets;
import java.sql.DriverManager;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;

/** A map on libraft-agent, with its log in an H2 database. */
public final class LibraftFront extends Front implements RaftListener {
    private static final String USER = "raft";

    /** KEY=VALUE. A follower compares an entry that is sent again, so equal ones must be equal. */
    private static final class Put implements Command {
        final String text;

        Put(byte[] bytes) {
            text = new String(bytes, StandardCharsets.UTF_8);
        }

        @Override
        public boolean equals(Object other) {
            return other instanceof Put && text.equals(((Put) other).text);
        }

        @Override
        public int hashCode() {
            return text.hashCode();
        }
    }

    private final Map<String, String> values = new ConcurrentHashMap<>();
    private volatile long applied;
    private volatile boolean hasLeader;
    private RaftAgent agent;

    public static void main(String[] words) throws Exception {
        exitIfThisThreadFails();
        Map<String, String> given = pairs(words);
        // By default, H2 keeps a commit in memory for half a second, and a kill would lose it.
        String database = "jdbc:h2:" + given.get("folder") + "/raft;WRITE_DELAY=0;FILE_LOCK=FS";
        File file = new File(given.get("folder"), "libraft.json");
        new ObjectMapper().writeValue(file, configuration(given, database));

        LibraftFront front = new LibraftFront();
        front.agent = RaftAgent.fromConfigurationFile(file.getPath(), front);
        front.agent.setupCustomCommandSerializationAndDeserialization(
                (put, out) -> out.write(((Put) put).text.getBytes(StandardCharsets.UTF_8)),
                in -> new Put(in.readAllBytes()));
        front.agent.initialize();
        front.replay(database);
        front.agent.start();
        front.serve(given.get("http"));
    }

    private static Map<String, Object> configuration(Map<String, String> given, String database) {
        String self = given.get("name");
        Map<String, String> addresses = pairs(given.get("peers").split(","));
        addresses.put(self, given.get("listen")); // it binds the address that it has for itself
        List<Object> members = new ArrayList<>();
        addresses.forEach((id, address) -> members.add(Map.of("id", id, "endpoint", address)));
        long timeout = whole(given, "timeout");
        return Map.of(
                "minElectionTimeout", timeout,
                "additionalElectionTimeoutRange", whole(given, "timeout_end") - timeout,
                "heartbeatInterval", whole(given, "heartbeat"),
                "rpcTimeout", timeout / 6, // as in its defaults
                "minReconnectInterval", whole(given, "reconnect"),
                "additionalReconnectIntervalRange", whole(given, "reconnect_range"),
                "database", Map.of("driverClass", "org.h2.Driver", "url", database, "user", USER),
                "cluster", Map.of("self", self, "members", members));
    }

    private static long whole(Map<String, String> given, String name) {
        return Math.round(Double.parseDouble(given.get(name)));
    }

    /** In one query. The library's own getNextCommitted takes six for each entry. */
    private void replay(String database) throws Exception {
        String committed = "SELECT log_index, data FROM entries WHERE data IS NOT NULL"
                + " AND log_index <= (SELECT commit_index FROM commit_index) ORDER BY log_index";
        try (var connection = DriverManager.getConnection(database, USER, null);
                var rows = connection.createStatement().executeQuery(committed)) {
            while (rows.next()) {
                apply(rows.getLong(1), new Put(rows.getBytes(2)));
            }
        }
    }

    private void apply(long index, Put put) {
        values.putAll(pairs(put.text));
        applied = index;
    }

    @Override
    void put(String key, String value) throws Exception {
        try {
            agent.submitCommand(new Put((key + "=" + value).getBytes(StandardCharsets.UTF_8))).get();
        } catch (NotLeaderException error) {
            throw new NotApplied("not the leader");
        }
    }

    @Override
    String get(String key) {
        return values.get(key);
    }

    @Override
    String status() throws Exception {
        Object algorithm = field(agent, "raftAlgorithm");
        synchronized (algorithm) { // or the role might be of another term
            long term = ((Store) field(agent, "jdbcStore")).getCurrentTerm();
            return status(field(algorithm, "role"), term, hasLeader, applied, applied);
        }
    }

    @Override
    public void onLeadershipChange(String leader) {
        hasLeader = leader != null;
    }

    @Override
    public void applyCommitted(Committed committed) {
        if (committed.getType() == Committed.Type.COMMAND) {
            apply(committed.getIndex(), (Put) ((CommittedCommand) committed).getCommand());
        }
    }

    @Override
    public void writeSnapshot(SnapshotWriter writer) {
        throw new IllegalStateException("snapshots are off");
    }
}
