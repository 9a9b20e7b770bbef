package org.raftlab.aaa;

import java.util.List;
import java.util.concurrent.Executors;
import java.util.concurrent.ScheduledExecutorService;
import java.util.concurrent.TimeUnit;
import org.osgi.framework.Bundle;
import org.osgi.framework.BundleActivator;
import org.osgi.framework.BundleContext;

/**
 * Works around a race in OpenDaylight's AAA, which leaves RESTCONF answering 404 for good.
 *
 * <p>OSGiPasswordServiceConfigBootstrap and OSGiEncryptionServiceConfigurator register a data
 * listener in their constructors, and ignore its call if that comes before they have stored the
 * registration. Their service then never starts, and neither does the login that RESTCONF needs.
 * On a machine with few cores this is common at each start of the datastore. Restarting the bundle
 * gives it another try.
 */
public final class AaaRestarter implements BundleActivator {
    private static final String DATA_BROKER = "org.opendaylight.mdsal.binding.api.DataBroker";
    private static final long PERIOD_MS = 100;
    private static final long LONGEST_PATIENCE_MS = 16000;

    private final ScheduledExecutorService timer = Executors.newSingleThreadScheduledExecutor();
    private BundleContext context;

    @Override
    public void start(BundleContext bundleContext) {
        context = bundleContext;
        for (Provider provider : List.of(
                new Provider("password-service-impl", "api.password.service.PasswordHashService", 2000),
                // At a first boot, this one has to generate a key and commit it.
                new Provider("encrypt-service-impl", "encrypt.AAAEncryptionService", 6000))) {
            timer.scheduleWithFixedDelay(provider::check, 0, PERIOD_MS, TimeUnit.MILLISECONDS);
        }
    }

    @Override
    public void stop(BundleContext bundleContext) {
        timer.shutdownNow();
    }

    private final class Provider {
        private final String bundleName;
        private final String service;
        private final long firstPatienceMs;
        private long waitedMs;
        private long patienceMs;

        Provider(String bundleName, String service, long firstPatienceMs) {
            this.bundleName = "org.opendaylight.aaa." + bundleName;
            this.service = "org.opendaylight.aaa." + service;
            this.firstPatienceMs = firstPatienceMs;
            patienceMs = firstPatienceMs;
        }

        void check() {
            try {
                if (isRegistered(service) || !isRegistered(DATA_BROKER)) {
                    waitedMs = 0;
                    patienceMs = firstPatienceMs;
                } else if ((waitedMs += PERIOD_MS) >= patienceMs) {
                    waitedMs = 0;
                    patienceMs = Math.min(2 * patienceMs, LONGEST_PATIENCE_MS);
                    restart();
                }
            } catch (Exception error) {
                System.out.println("raftlab: could not restart " + bundleName + ": " + error);
            }
        }

        private boolean isRegistered(String name) throws Exception {
            return context.getAllServiceReferences(name, null) != null;
        }

        private void restart() throws Exception {
            for (Bundle bundle : context.getBundles()) {
                if (bundleName.equals(bundle.getSymbolicName()) && bundle.getState() == Bundle.ACTIVE) {
                    System.out.println("raftlab: restarting " + bundleName + ", whose service has not started");
                    bundle.stop(Bundle.STOP_TRANSIENT);
                    bundle.start(Bundle.START_TRANSIENT);
                }
            }
        }
    }
}
