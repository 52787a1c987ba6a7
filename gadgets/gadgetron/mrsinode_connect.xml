<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron passes the scan to a running "mrsinode serve" on port 9020; 9002 is its own. -->
<configuration>
  <version>2</version>
  <readers>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>AcquisitionReader</classname>
    </reader>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>WaveformReader</classname>
    </reader>
    <reader>
      <dll>gadgetron_core_readers</dll>
      <classname>ImageReader</classname>
    </reader>
  </readers>
  <writers>
    <writer>
      <dll>gadgetron_core_writers</dll>
      <classname>ImageWriter</classname>
    </writer>
  </writers>
  <stream>
    <external>
      <!-- An address, not a name: Gadgetron tries only the first address of a name, which may be ::1. -->
      <connect address="127.0.0.1" port="9020"/>
      <configuration>
        <!-- Without a mask this falls back to CSI. "+carrier" also returns the DICOM objects inside images.
             Settings follow the method, as in <set name="slam.threshold" value="0.02"/>. -->
        <method>slam-star+carrier</method>
      </configuration>
    </external>
  </stream>
</configuration>
