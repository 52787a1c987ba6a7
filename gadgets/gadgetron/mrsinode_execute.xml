<?xml version="1.0" encoding="UTF-8"?>
<!-- Gadgetron starts mrsinode for each scan. Install mrsinode[gadgetron] in the Python that it runs. -->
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
      <execute name="mrsinode.gadgetron" target="reconstruct" type="python"/>
      <configuration>
        <!-- Without a mask this falls back to CSI. "+carrier" also returns the DICOM objects inside images.
             Settings follow the method, as in <set name="slam.threshold" value="0.02"/>. -->
        <method>slam-star+carrier</method>
      </configuration>
    </external>
  </stream>
</configuration>
