<!-- The class path of a Beam job server. ofcal fills in the runner and the release. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>ofcal</groupId>
  <artifactId>job-server</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.beam</groupId>
      <artifactId>$artifact</artifactId>
      <version>$release</version>
      <exclusions>
        <!-- Spark's own jars come from the installation that matches the cluster. -->
        <exclusion>
          <groupId>org.apache.spark</groupId>
          <artifactId>*</artifactId>
        </exclusion>
      </exclusions>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>2.0.16</version>
    </dependency>
  </dependencies>
</project>
