package hang;

import java.io.File;
import java.io.IOException;
import java.util.concurrent.CompletableFuture;
import org.osgi.framework.AllServiceListener;
import org.osgi.framework.Bundle;
import org.osgi.framework.BundleActivator;
import org.osgi.framework.BundleContext;
import org.osgi.framework.ServiceEvent;

/** Blocks the first stop of the datastore for good, as a cluster singleton sometimes does. */
public final class HangOnce implements BundleActivator {
    @Override
    public void start(BundleContext context) throws Exception {
        AllServiceListener listener = event -> {
            if (event.getType() == ServiceEvent.UNREGISTERING && isFirstStop(event)) {
                new CompletableFuture<Void>().join();
            }
        };
        context.addServiceListener(listener, "(type=distributed-config)");
    }

    @Override
    public void stop(BundleContext context) {
    }

    private static boolean isFirstStop(ServiceEvent event) {
        try {
            return event.getServiceReference().getBundle().getState() == Bundle.STOPPING
                && new File("data/has-hung").createNewFile();
        } catch (IOException error) {
            throw new IllegalStateException(error);
        }
    }
}
