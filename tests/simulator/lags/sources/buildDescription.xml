<?xml version="1.0" encoding="UTF-8"?>
<fmiBuildDescription fmiVersion="3.0">
  <BuildConfiguration modelIdentifier="lags">
    <SourceFileSet><SourceFile name="lags.c"/><SourceFile name="unused.c"/><PreprocessorDefinition name="STEP" value="0.5"/></SourceFileSet>
  </BuildConfiguration>
</fmiBuildDescription>
