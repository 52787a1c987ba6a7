<?xml version="1.0" encoding="UTF-8"?>
<!-- An MRD header for Siemens spectroscopy. Use it with mrsinode_map.xml; "mrsinode stylesheet" writes both.
     The protocol's values become user parameters named Siemens.KEY, which mrsinode interprets. -->
<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
                xmlns="http://www.ismrm.org/ISMRMRD">
  <xsl:output method="xml" indent="yes"/>
  <xsl:variable name="s" select="/siemens/standard"/>
  <xsl:variable name="p" select="/siemens/protocol"/>
  <xsl:variable name="examination" select="concat($s/serial, '_', $s/patient, '_', $s/study, '_')"/>

  <!-- An element with a number. The scanner leaves zeros out. -->
  <xsl:template name="number">
    <xsl:param name="name"/>
    <xsl:param name="value"/>
    <xsl:param name="otherwise" select="0"/>
    <xsl:element name="{$name}">
      <xsl:choose>
        <xsl:when test="number($value)"><xsl:value-of select="$value"/></xsl:when>
        <xsl:otherwise><xsl:value-of select="$otherwise"/></xsl:otherwise>
      </xsl:choose>
    </xsl:element>
  </xsl:template>

  <xsl:template name="triple">
    <xsl:param name="x"/>
    <xsl:param name="y"/>
    <xsl:param name="z"/>
    <xsl:param name="otherwise" select="0"/>
    <xsl:call-template name="number">
      <xsl:with-param name="name" select="'x'"/>
      <xsl:with-param name="value" select="$x"/>
      <xsl:with-param name="otherwise" select="$otherwise"/>
    </xsl:call-template>
    <xsl:call-template name="number">
      <xsl:with-param name="name" select="'y'"/>
      <xsl:with-param name="value" select="$y"/>
      <xsl:with-param name="otherwise" select="$otherwise"/>
    </xsl:call-template>
    <xsl:call-template name="number">
      <xsl:with-param name="name" select="'z'"/>
      <xsl:with-param name="value" select="$z"/>
      <xsl:with-param name="otherwise" select="$otherwise"/>
    </xsl:call-template>
  </xsl:template>

  <xsl:template name="space">
    <matrixSize>
      <xsl:call-template name="triple">
        <xsl:with-param name="x" select="$p/sKSpace-lBaseResolution"/>
        <xsl:with-param name="y" select="$p/sKSpace-lPhaseEncodingLines"/>
        <xsl:with-param name="z" select="$p/sKSpace-lPartitions[../sKSpace-ucDimension = 4]"/>
        <xsl:with-param name="otherwise" select="1"/>
      </xsl:call-template>
    </matrixSize>
    <fieldOfView_mm>
      <xsl:call-template name="triple">
        <xsl:with-param name="x" select="$p/sSliceArray-asSlice-0-dReadoutFOV"/>
        <xsl:with-param name="y" select="$p/sSliceArray-asSlice-0-dPhaseFOV"/>
        <xsl:with-param name="z" select="$p/sSliceArray-asSlice-0-dThickness"/>
      </xsl:call-template>
    </fieldOfView_mm>
  </xsl:template>

  <xsl:template match="/">
    <ismrmrdHeader>
      <subjectInformation>
        <patientName><xsl:value-of select="$s/name"/></patientName>
        <patientID><xsl:value-of select="$s/id"/></patientID>
        <xsl:variable name="month" select="substring($s/born, 5, 2)"/>
        <xsl:variable name="day" select="substring($s/born, 7, 2)"/>
        <xsl:if test="$s/born > 18000000 and $month > 0 and 13 > $month and $day > 0 and 32 > $day">
          <patientBirthdate>
            <xsl:value-of select="concat(substring($s/born, 1, 4), '-', $month, '-', $day)"/>
          </patientBirthdate>
        </xsl:if>
        <xsl:if test="$s/sex > 0 and 4 > $s/sex">
          <patientGender><xsl:value-of select="substring('FMO', $s/sex, 1)"/></patientGender>
        </xsl:if>
      </subjectInformation>
      <studyInformation>
        <studyDescription><xsl:value-of select="$s/description"/></studyDescription>
        <xsl:if test="starts-with($s/study, '1.') and string-length($s/study) > 23">
          <studyInstanceUID><xsl:value-of select="$s/study"/></studyInstanceUID>
        </xsl:if>
      </studyInformation>
      <measurementInformation>
        <measurementID><xsl:value-of select="concat($examination, $s/measurement)"/></measurementID>
        <patientPosition><xsl:value-of select="$s/position"/></patientPosition>
        <relativeTablePosition>
          <xsl:call-template name="triple">
            <xsl:with-param name="x" select="$s/tableSag"/>
            <xsl:with-param name="y" select="$s/tableCor"/>
            <xsl:with-param name="z" select="$s/tableTra"/>
          </xsl:call-template>
        </relativeTablePosition>
        <protocolName><xsl:value-of select="$s/protocol"/></protocolName>
        <xsl:if test="$s/noise > 0">
          <measurementDependency>
            <dependencyType>Noise</dependencyType>
            <measurementID><xsl:value-of select="concat($examination, $s/noise)"/></measurementID>
          </measurementDependency>
        </xsl:if>
        <frameOfReferenceUID><xsl:value-of select="$s/frame"/></frameOfReferenceUID>
      </measurementInformation>
      <acquisitionSystemInformation>
        <systemVendor><xsl:value-of select="$s/vendor"/></systemVendor>
        <systemModel><xsl:value-of select="$s/model"/></systemModel>
        <xsl:for-each select="$p/sProtConsistencyInfo-flNominalB0[. > 0]">
          <systemFieldStrength_T><xsl:value-of select="."/></systemFieldStrength_T>
        </xsl:for-each>
        <xsl:for-each select="$s/channels[. > 0]">
          <receiverChannels><xsl:value-of select="."/></receiverChannels>
        </xsl:for-each>
        <xsl:for-each select="/siemens/coils/*[string(tElement)]">
          <coilLabel>
            <coilNumber><xsl:value-of select="position() - 1"/></coilNumber>
            <coilName><xsl:value-of select="concat(tCoilID, ':', lCoilCopy, ':', tElement)"/></coilName>
          </coilLabel>
        </xsl:for-each>
        <institutionName><xsl:value-of select="$s/institution"/></institutionName>
        <deviceID><xsl:value-of select="$s/serial"/></deviceID>
      </acquisitionSystemInformation>
      <experimentalConditions>
        <xsl:call-template name="number">
          <xsl:with-param name="name" select="'H1resonanceFrequency_Hz'"/>
          <xsl:with-param name="value" select="$p/lFrequency"/>
        </xsl:call-template>
      </experimentalConditions>
      <encoding>
        <encodedSpace><xsl:call-template name="space"/></encodedSpace>
        <reconSpace><xsl:call-template name="space"/></reconSpace>
        <encodingLimits/>
        <trajectory>cartesian</trajectory>
      </encoding>
      <sequenceParameters>
        <xsl:for-each select="$p/alTR-0[. > 0]"><TR><xsl:value-of select=". div 1000"/></TR></xsl:for-each>
        <xsl:for-each select="$p/alTE-0[. > 0]"><TE><xsl:value-of select=". div 1000"/></TE></xsl:for-each>
      </sequenceParameters>
      <userParameters>
        <userParameterLong><name>Siemens.Format</name><value>1</value></userParameterLong>
        <xsl:for-each select="$p/*[string(.)]">
          <userParameterString>
            <name><xsl:value-of select="concat('Siemens.', translate(name(), '-', '.'))"/></name>
            <value><xsl:value-of select="."/></value>
          </userParameterString>
        </xsl:for-each>
      </userParameters>
    </ismrmrdHeader>
  </xsl:template>
</xsl:stylesheet>
