import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.util.LinkedHashMap;
import java.util.Map;
import java.util.concurrent.Executors;

/** Serves a RAFT library as the three requests of a description. Arguments are NAME=VALUE. */
abstract class Front {
    /** The request surely had no effect. */
    static final class NotApplied extends Exception {
        NotApplied(String cause) {
            super(cause);
        }
    }

    abstract void put(String key, String value) throws Exception;

    /** Null if there is none. */
    abstract String get(String key) throws Exception;

    abstract String status() throws Exception;

    static String status(Object role, long term, boolean hasLeader, long commit, long applied) {
        return "{\"role\":\"" + role + "\",\"term\":" + term + ",\"has_leader\":" + hasLeader
                + ",\"commit\":" + commit + ",\"applied\":" + applied + "}";
    }

    static Map<String, String> pairs(String... words) {
        Map<String, String> pairs = new LinkedHashMap<>();
        for (String word : words) {
            pairs.put(word.split("=", 2)[0], word.split("=", 2)[1]);
        }
        return pairs;
    }

    static InetSocketAddress socketAddress(String hostAndPort) {
        String[] parts = hostAndPort.split(":");
        return new InetSocketAddress(parts[0], Integer.parseInt(parts[1]));
    }

    /** Neither library shows a replica's own role in public. */
    static Object field(Object owner, String name) throws ReflectiveOperationException {
        var field = owner.getClass().getDeclaredField(name);
        field.setAccessible(true);
        return field.get(owner);
    }

    /** A failed start must end the process, which the libraries' threads would keep alive. */
    static void exitIfThisThreadFails() {
        Thread.currentThread().setUncaughtExceptionHandler((thread, error) -> {
            error.printStackTrace();
            System.err.println(error);
            Runtime.getRuntime().halt(1);
        });
    }

    void serve(String address) throws IOException {
        System.setProperty("sun.net.httpserver.nodelay", "true");
        HttpServer server = HttpServer.create(socketAddress(address), 256);
        server.setExecutor(Executors.newCachedThreadPool());
        server.createContext("/", this::answer);
        server.start();
    }

    private void answer(HttpExchange exchange) throws IOException {
        String path = exchange.getRequestURI().getPath();
        String key = path.substring(path.lastIndexOf('/') + 1);
        String given = new String(exchange.getRequestBody().readAllBytes(), StandardCharsets.UTF_8);
        int code = 200;
        String reply = "";
        try {
            if (!path.startsWith("/keys/")) {
                reply = status();
            } else if (exchange.getRequestMethod().equals("PUT")) {
                put(key, given);
            } else if ((reply = get(key)) == null) {
                code = 404;
                reply = "";
            }
        } catch (Exception error) {
            code = error instanceof NotApplied ? 503 : 500;
            reply = error.toString();
        }
        byte[] body = reply.getBytes(StandardCharsets.UTF_8);
        exchange.sendResponseHeaders(code, body.length == 0 ? -1 : body.length);
        exchange.getResponseBody().write(body);
        exchange.close();
    }
}
