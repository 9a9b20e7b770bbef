package org.raftlab.probe;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.lang.management.ManagementFactory;
import java.lang.reflect.Method;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.Hashtable;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.Executors;
import java.util.concurrent.FutureTask;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.management.ObjectName;
import javax.management.StandardMBean;
import org.ops4j.pax.logging.spi.PaxAppender;
import org.ops4j.pax.logging.spi.PaxLoggingEvent;
import org.osgi.framework.Bundle;
import org.osgi.framework.BundleActivator;
import org.osgi.framework.BundleContext;
import org.osgi.framework.BundleEvent;
import org.osgi.framework.ServiceReference;
import org.osgi.framework.SynchronousBundleListener;

/**
 * Observes this member's replica of the default config shard, and stops its bundle on request.
 *
 * <p>OpenDaylight's own shard MBean is cached for two seconds, and RESTCONF reads from the leader.
 * The testbed needs the state as it is now, and this member's own copy of the data. Both come from
 * messages that the shard actor answers. They are sent by reflection, so that one source serves the
 * releases on Akka and on Pekko, and so that this bundle is not wired to the one that gets stopped.
 */
public final class ShardProbe implements BundleActivator {
    private static final String DATASTORE_BUNDLE = "org.opendaylight.controller.sal-distributed-datastore";
    private static final String CLUSTER = "org.opendaylight.controller.cluster.";
    private static final int PAGE_CHARS = 1 << 20;
    private static final long CANDIDATE_DIVISOR = Long.parseLong(System.getenv("RAFTLAB_CANDIDATE_DIVISOR"));
    private static final Pattern ROLE_CHANGE = Pattern.compile(
        "-shard-default-config \\(\\w+\\).*?(?:"
        + "Switching from behavior \\w+ to (\\w+), election term: (\\d+)"
        + "|Starting new election term (\\d+)"
        + "|Term (\\d+) in .* is greater than follower's term)", Pattern.DOTALL);

    /** The MBean org.raftlab:type=Shard. */
    public interface Shard {
        Map<String, Object> getStatus() throws Exception;

        /** Says when the stop began, on the monotonic clock, and whether it outlasted the limit. */
        Map<String, Object> stopDatastore(int limitSeconds) throws Exception;

        /** A page of this member's cars, each as its id and its model. Page 0 takes a snapshot. */
        List<List<String>> cars(int from) throws Exception;
    }

    private final Path rolesFile = Path.of(System.getenv("RAFTLAB_ROLES_FILE"));
    private final ScheduledExecutorService timer = Executors.newSingleThreadScheduledExecutor();
    private BundleContext context;
    private ObjectName name;
    private volatile Replica replica; // null from the bundle's stop until its shard runs again
    private volatile double stoppingAtMs;
    private String lastRole;

    @Override
    public void start(BundleContext bundleContext) throws Exception {
        context = bundleContext;
        context.addBundleListener((SynchronousBundleListener) this::onBundleEvent);
        Hashtable<String, Object> properties = new Hashtable<>();
        properties.put("org.ops4j.pax.logging.appender.name", "raftlab");
        context.registerService(PaxAppender.class, (PaxAppender) this::onLog, properties);
        name = new ObjectName("org.raftlab:type=Shard");
        ManagementFactory.getPlatformMBeanServer().registerMBean(new StandardMBean(new View(), Shard.class), name);
        timer.scheduleWithFixedDelay(this::lookForShard, 0, 20, TimeUnit.MILLISECONDS);
    }

    @Override
    public void stop(BundleContext bundleContext) throws Exception {
        timer.shutdownNow();
        ManagementFactory.getPlatformMBeanServer().unregisterMBean(name);
    }

    private void onBundleEvent(BundleEvent event) {
        if (event.getType() == BundleEvent.STOPPING && DATASTORE_BUNDLE.equals(event.getBundle().getSymbolicName())) {
            stoppingAtMs = nowMs();
            synchronized (this) {
                replica = null;
                lastRole = null;
            }
        }
    }

    private void onLog(PaxLoggingEvent event) {
        if (replica == null || !event.getLoggerName().startsWith(CLUSTER)) {
            return;
        }
        Matcher change = ROLE_CHANGE.matcher(event.getMessage());
        if (!change.find()) {
            return;
        }
        if (change.group(1) != null) {
            noteRole(roleOf(change.group(1)), change.group(2));
        } else if (change.group(3) != null) {
            noteRole("candidate", change.group(3));
        } else {
            noteRole("follower", change.group(4));
        }
    }

    /** The log does not give the term in which a shard starts, so its first role is asked for. */
    private void lookForShard() {
        try {
            if (replica == null) {
                findShard();
            }
            Replica found = replica;
            if (found != null && !hasRole()) {
                Map<String, Object> status = found.status();
                synchronized (this) {
                    if (replica == found && !hasRole()) {
                        noteRole(status.get("role"), status.get("term"));
                    }
                }
            }
        } catch (Exception notYet) {
            // The datastore is starting or stopping. A status request reports that there is no shard.
        }
    }

    private void findShard() throws Exception {
        ServiceReference<?>[] references = context.getAllServiceReferences(
            CLUSTER + "datastore.DistributedDataStoreInterface", "(type=distributed-config)");
        if (references != null) {
            Bundle datastore = references[0].getBundle();
            Replica found = new Replica(datastore, context.getService(references[0]));
            synchronized (this) {
                replica = datastore.getState() == Bundle.STOPPING ? null : found;
            }
        }
    }

    private synchronized boolean hasRole() {
        return lastRole != null;
    }

    private synchronized void noteRole(Object role, Object term) {
        String current = role + " " + term;
        if (replica != null && !current.equals(lastRole)) {
            lastRole = current;
            String line = String.format(Locale.ROOT, "%.3f %s\n", nowMs(), current);
            try {
                Files.writeString(rolesFile, line, StandardOpenOption.CREATE, StandardOpenOption.APPEND);
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    /** A PreLeader has won its election, and an IsolatedLeader has not stepped down. */
    private static String roleOf(Object behavior) {
        String role = behavior.toString().toLowerCase(Locale.ROOT);
        return role.endsWith("leader") ? "leader" : role;
    }

    private static double nowMs() {
        return System.nanoTime() / 1e6;
    }

    private final class View implements Shard {
        private List<List<String>> snapshot = List.of();

        @Override
        public Map<String, Object> getStatus() throws Exception {
            Replica found = replica;
            return found == null ? null : found.status();
        }

        @Override
        public Map<String, Object> stopDatastore(int limitSeconds) throws Exception {
            Bundle datastore = Arrays.stream(context.getBundles())
                .filter(bundle -> DATASTORE_BUNDLE.equals(bundle.getSymbolicName())).findFirst().orElseThrow();
            double askedAtMs = nowMs();
            // Karaf would remember any other stop, and keep the bundle stopped in the next JVM.
            FutureTask<Void> stop = new FutureTask<>(() -> {
                datastore.stop(Bundle.STOP_TRANSIENT);
                return null;
            });
            new Thread(stop, "raftlab-stop").start();
            boolean hangs = false;
            try {
                stop.get(limitSeconds, TimeUnit.SECONDS);
            } catch (TimeoutException late) {
                hangs = true;
            }
            if (stoppingAtMs < askedAtMs) {
                throw new IllegalStateException("the stop did not begin");
            }
            return Map.of("began_ms", stoppingAtMs, "hangs", hangs);
        }

        @Override
        public synchronized List<List<String>> cars(int from) throws Exception {
            if (from == 0) {
                snapshot = replica.cars();
            }
            int end = from;
            for (int chars = 0; end < snapshot.size() && chars < PAGE_CHARS; end++) {
                chars += 20 + snapshot.get(end).get(1).length();
            }
            return new ArrayList<>(snapshot.subList(from, end));
        }
    }

    /** The shard actor of one start of the datastore. */
    private static final class Replica {
        private final double foundAtMs = nowMs();
        private final Bundle datastore;
        private final Object actorUtils;
        private final Object actor;
        private final Object cluster;

        Replica(Bundle datastore, Object store) throws Exception {
            this.datastore = datastore;
            actorUtils = call(store, "getActorUtils");
            actor = ((Optional<?>) call(actorUtils, "findLocalShard", "default")).orElseThrow();
            if (CANDIDATE_DIVISOR != 1) {
                setCandidateDivisor();
            }
            Object system = call(actorUtils, "getActorSystem");
            String toolkit = system.getClass().getName().replaceFirst("\\.actor\\..*", "");
            cluster = datastore.loadClass(toolkit + ".cluster.Cluster")
                .getMethod("get", datastore.loadClass(toolkit + ".actor.ActorSystem")).invoke(null, system);
        }

        /** The key for this in datastore.cfg is ignored, since its YANG model has no such leaf. */
        private void setCandidateDivisor() throws Exception {
            Object shard = call(call(actor, "underlying"), "actor");
            Method context = datastore.loadClass(CLUSTER + "raft.RaftActor").getDeclaredMethod("getRaftActorContext");
            context.setAccessible(true);
            Object settings = call(context.invoke(shard), "getConfigParams");
            settings.getClass().getMethod("setCandidateElectionTimeoutDivisor", long.class)
                .invoke(settings, CANDIDATE_DIVISOR);
        }

        Map<String, Object> status() throws Exception {
            Object raft = ask("raft.client.messages.GetOnDemandRaftState");
            Object view = call(cluster, "state");
            int up = 0;
            for (Object member : (Iterable<?>) call(view, "getMembers")) {
                up += isUp(member) ? 1 : 0;
            }
            return Map.of(
                "role", roleOf(call(raft, "getRaftState")),
                "term", call(raft, "getCurrentTerm"),
                "knows_leader", call(raft, "getLeader") != null,
                "commit_index", call(raft, "getCommitIndex"),
                "applied_index", call(raft, "getLastApplied"),
                "peers", ((Map<?, ?>) call(raft, "getPeerAddresses")).size(),
                "is_up", isUp(call(cluster, "selfMember")),
                "members_up", up,
                "unreachable", ((Collection<?>) call(view, "getUnreachable")).size(),
                "started_ms", foundAtMs);
        }

        List<List<String>> cars() throws Exception {
            Object tree = call(ask("datastore.messages.GetShardDataTree"), "takeSnapshot");
            Object rootPath = datastore.loadClass("org.opendaylight.yangtools.yang.data.api.YangInstanceIdentifier")
                .getMethod("of").invoke(null);
            Object root = ((Optional<?>) call(tree, "readNode", rootPath)).orElseThrow();
            Object entries = child(child(root, "cars"), "car-entry");
            List<List<String>> cars = new ArrayList<>();
            for (Object entry : entries == null ? List.of() : (Collection<?>) call(entries, "body")) {
                cars.add(List.of(leaf(entry, "id"), leaf(entry, "model")));
            }
            return cars;
        }

        private Object ask(String message) throws Exception {
            Object instance = datastore.loadClass(CLUSTER + message).getField("INSTANCE").get(null);
            return call(actorUtils, "executeOperation", actor, instance);
        }

        private static boolean isUp(Object member) throws Exception {
            return call(member, "status").toString().equals("Up");
        }

        private static String leaf(Object entry, String leafName) throws Exception {
            Object node = child(entry, leafName);
            return node == null ? "" : call(node, "body").toString();
        }

        private static Object child(Object parent, String childName) throws Exception {
            for (Object node : parent == null ? List.of() : (Collection<?>) call(parent, "body")) {
                if (call(call(call(node, "name"), "getNodeType"), "getLocalName").equals(childName)) {
                    return node;
                }
            }
            return null;
        }

        private static Object call(Object target, String methodName, Object... arguments) throws Exception {
            for (Method method : target.getClass().getMethods()) {
                if (method.getName().equals(methodName) && takes(method, arguments)) {
                    method.setAccessible(true);
                    return method.invoke(target, arguments);
                }
            }
            throw new NoSuchMethodException(target.getClass().getName() + "." + methodName);
        }

        private static boolean takes(Method method, Object[] arguments) {
            Class<?>[] types = method.getParameterTypes();
            boolean fits = types.length == arguments.length;
            for (int at = 0; fits && at < types.length; at++) {
                fits = types[at].isInstance(arguments[at]);
            }
            return fits;
        }
    }
}
