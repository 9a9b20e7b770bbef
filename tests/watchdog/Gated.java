package org.raftlab.test.gated;

import java.nio.file.Files;
import java.nio.file.Path;
import org.osgi.framework.BundleActivator;
import org.osgi.framework.BundleContext;

/** A bundle whose start takes for as long as the file "gate" is in Karaf's folder. */
public final class Gated implements BundleActivator {
    public void start(BundleContext context) throws InterruptedException {
        while (Files.exists(Path.of(System.getProperty("karaf.base"), "gate"))) {
            Thread.sleep(20);
        }
    }

    public void stop(BundleContext context) {}
}
